// BMv2 cannot read registers over P4Runtime, so the program reads them for a packet-out, and
// answers with a packet-in. That changes no register and no counter. The request is an Ethernet
// header with the register's number as its source and an index as its destination.
// internal/dataplane/registers is the other end.

const bit<9> CPU_PORT = 510;

const bit<48> READ_CELLS = 0;       // 16 words
const bit<48> READ_PIN_SLOTS = 1;   // 16 words
const bit<48> READ_CELL_OWNERS = 2; // 4 words
const bit<48> READ_UNPLACED = 3;    // 1 word
const bit<48> READ_PIN_FLOW = 4;    // the flow

#define READ(source, word, n) source.read(word, index + n); hdr.report.word_##n = (bit<80>)word;
#define READ_4(source, word, a, b, c, d) \
    READ(source, word, a) READ(source, word, b) READ(source, word, c) READ(source, word, d)
#define READ_16(source, word) \
    READ_4(source, word, 0, 1, 2, 3) READ_4(source, word, 4, 5, 6, 7) \
    READ_4(source, word, 8, 9, 10, 11) READ_4(source, word, 12, 13, 14, 15)

control Inspect(inout headers_t hdr, in metadata_t meta, inout standard_metadata_t std) {
    apply {
        bit<32> index = (bit<32>)hdr.ethernet.destination;
        hdr.report.setValid();
        hdr.report.now = meta.now;
        std.egress_spec = CPU_PORT;
        if (hdr.ethernet.source == READ_CELLS) {
            bit<58> cell;
            READ_16(cells, cell)
        } else if (hdr.ethernet.source == READ_PIN_SLOTS) {
            slot_t slot;
            READ_16(pin_slots, slot)
        } else if (hdr.ethernet.source == READ_CELL_OWNERS) {
            bit<80> owner;
            READ_4(cell_owners, owner, 0, 1, 2, 3)
        } else if (hdr.ethernet.source == READ_UNPLACED) {
            bit<1> is_set;
            READ(unplaced, is_set, 0)
        } else if (hdr.ethernet.source == READ_PIN_FLOW) {
            pin_flows.read(hdr.report.flow, index);
        }
    }
}
