// A table without a size would hold 1,024 entries.

const int NODES = 4096;
// BMv2 allocates a table's whole size at once.
const int CONTENTS = 65536;
// BMv2 scans a ternary table entry by entry.
const int COLOR_RULES = 64;
const int PARTITIONS = 8192;
const int CLASSES = 16;
const int PREFIXES = 4096;
const int ROUTES = 8192;

const bit<32> PIN_BUCKETS = 8192;
const bit<32> PIN_WAYS = 4;
const bit<32> PINS = PIN_BUCKETS * PIN_WAYS;
const bit<32> IDLE_SECONDS = 120;
const bit<32> CLOSING_SECONDS = 60;

// The contents that packets have asked for.
const bit<32> CONTENT_BUCKETS = 16384;
const bit<32> CONTENT_WAYS = 4;

const bit<32> PORTS = 512;

const bit<32> REPORTS_PER_SECOND = 1000;
const bit<32> ERRORS_PER_SECOND = 100; // of ICMP
