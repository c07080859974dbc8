// The tables of nodes and of interception, for the control that includes this file.
bit<128> server = hdr.ip.destination;
node_t interceptor = ANY_NODE;
node_t asked = ANY_NODE;
bool known = false;
bool is_alive = false;

@id(2) @name(".set_health")
action set_health(bit<1> alive) {
    known = true;
    is_alive = alive == 1;
}

@id(6) @name(".admit")
action admit() {}

@id(7) @name(".intercept_at")
action intercept_at(node_t node) {
    interceptor = node;
}

@id(2) @name(".nodes")
table nodes {
    key = { asked: exact @name("node"); }
    actions = { set_health; @defaultonly NoAction; }
    const default_action = NoAction;
    size = NODES;
}

@id(8) @name(".clients")
table clients {
    key = { hdr.ip.source: lpm @name("source"); }
    actions = { admit; @defaultonly NoAction; }
    const default_action = NoAction;
    size = PREFIXES;
}

@id(9) @name(".servers")
table servers {
    key = { server: lpm @name("destination"); }
    actions = { intercept_at; @defaultonly NoAction; }
    const default_action = NoAction;
    size = PREFIXES;
}
