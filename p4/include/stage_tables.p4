// The tables that choose a node, for the control that includes this file. Each sets found.
node_t found = ANY_NODE;

@id(4) @name(".choose")
action choose(node_t node) {
    found = node;
}

@id(3) @name(".replace")
action replace(node_t node) {
    found = node;
}

@id(4) @name(".content")
table content {
    key = { HASH_OF(hdr.ip.destination): exact @name("hash"); }
    actions = { choose; @defaultonly NoAction; }
    const default_action = NoAction;
    size = CONTENTS;
}

@id(5) @name(".color")
table color {
    key = { MASK_OF(hdr.ip.destination): ternary @name("mask"); }
    actions = { choose; @defaultonly NoAction; }
    const default_action = NoAction;
    size = COLOR_RULES;
}

@id(6) @name(".partition")
table partition {
    key = {
        CLASS_OF(hdr.ip.destination): exact @name("class");
        HASH_OF(hdr.ip.destination): lpm @name("hash");
    }
    actions = { choose; @defaultonly NoAction; }
    const default_action = NoAction;
    size = PARTITIONS;
}

@id(3) @name(".failover")
table failover {
    key = { meta.current.chosen: exact @name("node"); }
    actions = { replace; @defaultonly NoAction; }
    const default_action = NoAction;
    size = NODES;
}
