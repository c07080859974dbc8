// A cell remembers what one lookup gave: a color tag, a slice of a class, a content, or
// a node's failover. A packet that finds another node in the table has found a change.
// So the switch needs no help from whoever writes its tables.

const bit<32> COLOR_CELLS = 0;
const bit<32> PARTITION_CELLS = 0x10000;
const bit<32> FAILOVER_CELLS = 0x20000;
// For a content that has no cell, and for one packet only.
const bit<32> SPARE_CELL = FAILOVER_CELLS + 4096;
const bit<32> CONTENT_CELLS = SPARE_CELL + 1;

// | seen 1 | changing 1 | now 12 | before 12 | needed, in seconds 32 |
@hidden register<bit<58>>(CONTENT_CELLS + CONTENT_BUCKETS * CONTENT_WAYS) cells;
const bit<58> SEEN_WITHOUT_ENTRY = 1 << 57;

// Whose each content cell is: | hash 48 | last used, in seconds 32 |
@hidden register<bit<80>>(CONTENT_BUCKETS * CONTENT_WAYS) cell_owners;
// The slices in which a connection may have begun without a content entry.
@hidden register<bit<1>>(4096) unplaced;

// Reads a cell, and ends its change if that is over.
@hidden
action load_cell(inout cell_t cell, in bit<32> now) {
    bit<58> word;
    cells.read(word, cell.index);
    cell.seen = word[57:57] == 1;
    cell.needed = word[31:0];
    cell.changing = word[56:56] == 1 && now - cell.needed <= IDLE_SECONDS;
    cell.now = word[55:44];
    cell.before = cell.changing ? word[43:32] : cell.now;
}

// Brings a cell in line with its table. One that no packet has seen has no connections.
@hidden
action see(inout cell_t cell, in node_t node, in bit<32> now) {
    load_cell(cell, now);
    bool changes = cell.seen && node != cell.now;
    cell.before = cell.seen ? cell.before : node;
    cell.changing = cell.changing || changes;
    cell.needed = changes ? now : cell.needed;
    cell.now = node;
    cells.write(cell.index, 1w1 ++ (cell.changing ? 1w1 : 1w0) ++ cell.now ++ cell.before ++ cell.needed);
}

@hidden
action prolong_cell(in bit<32> index, in bool wanted, in bit<32> now) {
    bit<58> word;
    cells.read(word, index);
    cells.write(index, wanted ? word[57:32] ++ now : word);
}

// Keeps some cells of an address changing.
@hidden
action prolong(in metadata_t meta, in node_t chosen, in cells_t which) {
    prolong_cell(meta.content.index, which & AT_CONTENT != 0, meta.now);
    prolong_cell(meta.color.index, which & AT_COLOR != 0, meta.now);
    prolong_cell(meta.partition.index, which & AT_PARTITION != 0, meta.now);
    prolong_cell(FAILOVER_CELLS + (bit<32>)chosen, which & AT_FAILOVER != 0, meta.now);
}

// Looks at one content cell, as Probe does at a pin.
@hidden
action probe_owner(inout bit<32> best, inout bit<32> staleness, in bit<32> way, in bit<48> content, in bit<32> now) {
    bit<80> owner;
    cell_owners.read(owner, way);
    bit<32> idle = now - owner[31:0];
    bit<32> stale = owner == 0 ? OWN_SLOT - 1 :
        (owner[79:32] == content ? OWN_SLOT : (idle > IDLE_SECONDS ? idle : 0));
    best = stale > staleness ? way : best;
    staleness = stale > staleness ? stale : staleness;
}

// Sets the index of a content's cell. A content with an entry gets one; without room it
// looks as if its entry were new, so that its connections are pinned.
control FindContentCell(inout cell_t cell, in bit<48> content, in bool has_entry, in bit<32> now) {
    apply {
        bit<32> bucket;
        bit<32> way = 0;
        bit<32> staleness = 0;
        hash(bucket, HashAlgorithm.crc32, 32w0, { content }, CONTENT_BUCKETS);
        probe_owner(way, staleness, bucket * CONTENT_WAYS, content, now);
        probe_owner(way, staleness, bucket * CONTENT_WAYS + 1, content, now);
        probe_owner(way, staleness, bucket * CONTENT_WAYS + 2, content, now);
        probe_owner(way, staleness, bucket * CONTENT_WAYS + 3, content, now);

        bit<32> slice = (bit<32>)SLICE_OF(content);
        bool has_cell = staleness == OWN_SLOT || has_entry && staleness > 0;
        if (!has_entry || !has_cell) {
            unplaced.write(slice, 1);
        }
        cell.index = has_cell ? CONTENT_CELLS + way : SPARE_CELL;
        if (has_cell) {
            cell_owners.write(way, content ++ now);
        }
        if (staleness != OWN_SLOT) {
            bit<1> may_have_connections;
            unplaced.read(may_have_connections, slice);
            cells.write(cell.index, may_have_connections == 1 ? SEEN_WITHOUT_ENTRY : 0);
        }
    }
}
