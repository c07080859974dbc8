// Picks the port: towards meta.node if there is one, or else as a plain router.
control Route(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<128> towards;

    // The route's VLAN tags, or 0.
    bit<32> first_tag = 0;
    bit<32> second_tag = 0;

    @id(8) @name(".forward")
    action forward(bit<9> port, bit<48> source, bit<48> destination) {
        std.egress_spec = port;
#ifndef STATELESS
        port_addresses.write((bit<32>)port, source);
#endif
        hdr.ethernet.source = source;
        hdr.ethernet.destination = destination;
    }

    @id(9) @name(".forward_tagged")
    action forward_tagged(bit<9> port, bit<48> source, bit<48> destination, bit<32> outer_tag, bit<32> inner_tag) {
        forward(port, source, destination);
        first_tag = outer_tag;
        second_tag = inner_tag;
    }

    @id(10) @name(".routes")
    table routes {
        key = { towards: lpm @name("destination"); }
        actions = { forward; forward_tagged; @defaultonly NoAction; }
        const default_action = NoAction;
        size = ROUTES;
    }

    apply {
        mark_to_drop(std);
        if (hdr.too_big.isValid()) {
            std.egress_spec = std.ingress_port;
        } else if (meta.kind != kind_t.DROPPED && !meta.too_big) {
            if (meta.node == ANY_NODE) {
                towards = hdr.ip.destination;
                hdr.ip.hops = hdr.ip.hops - 1;
            } else {
                towards = HOST_OF(meta.node);
            }
            bit<48> addressee = hdr.ethernet.destination;
            if (!routes.apply().hit) {
                meta.no_route = meta.node != ANY_NODE;
            } else if (std.egress_spec == std.ingress_port && hdr.ethernet.source != addressee) {
                // This route is the first to tell the port's address.
                meta.outcome = OTHER;
                mark_to_drop(std);
            }
            hdr.outer_tag.setInvalid();
            hdr.inner_tag.setInvalid();
            if (first_tag != 0) {
                hdr.outer_tag = { first_tag };
            }
            if (second_tag != 0) {
                hdr.inner_tag = { second_tag };
            }
        }
    }
}
