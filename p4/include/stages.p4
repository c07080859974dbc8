@hidden
action first_match(inout decision_t decision, in metadata_t meta, in node_t content, in node_t pool, in node_t color,
                   in node_t partition) {
    decision.stage = content != ANY_NODE ? CONTENT : (pool != ANY_NODE ? POOL : (color != ANY_NODE ? COLOR :
        (partition != ANY_NODE ? PARTITION : MISS)));
    decision.chosen = content != ANY_NODE ? content : (pool != ANY_NODE ? pool : (color != ANY_NODE ? color :
        (partition != ANY_NODE ? partition : meta.self)));
    decision.changing = (meta.content.changing ? AT_CONTENT : 0) |
        (meta.color.changing && decision.stage >= COLOR ? AT_COLOR : 0) |
        (meta.partition.changing && decision.stage >= PARTITION ? AT_PARTITION : 0);
}

@hidden
action fail_over(inout decision_t decision, in node_t other, in bool changing) {
    decision.replaced = other != ANY_NODE;
    decision.node = decision.replaced ? other : decision.chosen;
    decision.changing = decision.changing | (changing ? AT_FAILOVER : 0);
}

// Fills meta.current and meta.before. Every table is asked, since the two decisions may differ.
control Stages(in headers_t hdr, inout metadata_t meta) {
    FindContentCell() find_content_cell;
#include "stage_tables.p4"

    apply {
        content.apply();
        find_content_cell.apply(meta.content, HASH_OF(hdr.ip.destination), found != ANY_NODE, meta.now);
        see(meta.content, found, meta.now);

        found = ANY_NODE;
        color.apply();
        meta.color.index = COLOR_CELLS + (bit<32>)MASK_OF(hdr.ip.destination);
        see(meta.color, found, meta.now);

        found = ANY_NODE;
        partition.apply();
        meta.partition.index = PARTITION_CELLS +
            (bit<32>)(CLASS_OF(hdr.ip.destination) ++ SLICE_OF(hdr.ip.destination));
        see(meta.partition, found, meta.now);

        node_t pool = NODE_OF(hdr.ip.destination);
        first_match(meta.current, meta, meta.content.now, pool, meta.color.now, meta.partition.now);
        first_match(meta.before, meta, meta.content.before, pool, meta.color.before, meta.partition.before);

        found = ANY_NODE;
        failover.apply();
        cell_t cell = { FAILOVER_CELLS + (bit<32>)meta.current.chosen, false, false, 0, 0, 0 };
        see(cell, found, meta.now);
        fail_over(meta.current, cell.now, cell.changing);

        // The table can be asked only once, but the cell has what earlier packets saw.
        cell.index = FAILOVER_CELLS + (bit<32>)meta.before.chosen;
        load_cell(cell, meta.now);
        fail_over(meta.before, cell.before, cell.changing);
    }
}
