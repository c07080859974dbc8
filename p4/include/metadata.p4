typedef bit<12> node_t;
const node_t ANY_NODE = 0;

// | site prefix 48 | node 12 | class 4 | color mask 16 | content hash 48 |
#define SITE_OF(address)  address[127:80]
#define NODE_OF(address)  address[79:68]
#define CLASS_OF(address) address[67:64]
#define MASK_OF(address)  address[63:48]
#define HASH_OF(address)  address[47:0]
#define SLICE_OF(address) address[47:36]
#define HOST_OF(node)     (meta.site ++ node ++ 68w1)

const bit<48> SOURCE_HASH = 2;
const bit<48> MIN_HASH = 256;

// Indexes of the counter array, as in steer.Counter.
typedef bit<32> counter_t;
const counter_t OTHER = 0;
const counter_t ARRIVAL = 1;
const counter_t TRANSIT = 2;
const counter_t PINNED = 3;
const counter_t CONTENT = 4;
const counter_t POOL = 5;
const counter_t COLOR = 6;
const counter_t PARTITION = 7;
const counter_t MISS = 8;
const counter_t INTERCEPT = 9;
const counter_t VLAN = 10;
const counter_t MALFORMED = 11;
const counter_t REFUSED = 12;
const counter_t HOP_LIMIT = 13;
const counter_t FAILOVER = 14;
const counter_t UNPINNED = 15;
const counter_t PIN_FULL = 16;
const counter_t TOO_BIG = 17;
const counter_t NO_ROUTE = 18;
const counter_t COUNTERS = 19;

// What a packet is, as far as its headers and the site tell.
enum bit<3> kind_t {
    DROPPED = 0,
    ROUTED = 1,
    PORT_80 = 2, // routed, unless it is intercepted
    ARRIVING = 3,
    IN_TRANSIT = 4,
    STEERED = 5,
    REPLY = 6 // to a node's source address
}

enum bit<2> pin_state_t {
    OPEN = 0,
    OPENING = 1,
    CLOSING = 2,
    RESET = 3
}

// Addresses, ports and protocol.
typedef bit<296> flow_t;

struct pin_t {
    bool        usable; // the packet has a flow to look up
    bool        lasting; // UDP or intercepted: it applies however long it was idle
    flow_t      flow;
    bit<32>     slot;   // the flow's own, or else the one to take
    bool        has_slot;
    node_t      node;   // ANY_NODE without a pin
    pin_state_t state;
    pin_state_t wanted; // the state that this packet gives a new pin
}

// What one lookup reads, as the packets so far have seen it; see cells.p4.
struct cell_t {
    bit<32> index;
    bool    seen;
    bool    changing;
    node_t  now;
    node_t  before; // equal to now unless it is changing
    bit<32> needed; // when it last changed, or a packet needed it to be changing
}

// The cells of an address, as bits, in the order of the stages.
typedef bit<4> cells_t;
const cells_t AT_CONTENT = 1;
const cells_t AT_COLOR = 2;
const cells_t AT_PARTITION = 4;
const cells_t AT_FAILOVER = 8;

// What the stages choose for an address, by the tables of now or of before.
struct decision_t {
    counter_t stage;
    node_t    chosen;
    node_t    node;     // after failover
    bool      replaced;
    cells_t   changing; // the cells that it reads and that are changing
}

struct metadata_t {
    bit<48>   site;
    node_t    self;
    bit<16>   mtu;
    bit<32>   now; // seconds since the switch started
    bit<32>   tag_bytes; // on arrival
    kind_t    kind;
    counter_t outcome;
    pin_t     pin;
    cell_t    content;
    cell_t    color;
    cell_t    partition;
    decision_t     current;
    decision_t     before;
    node_t    node; // where the packet goes
    bool      failover;
    bool      unpinned;
    bool      pin_full;
    bool      too_big;
    bool      no_route;
    // The first 64 bytes after a large packet's IPv6 header, for the checksum of
    // Packet Too Big.
    bit<512>  quote;
}

struct miss_report {
    node_t  node;
    bit<4>  class;
    bit<16> mask;
    bit<48> hash;
}
