// Passes a tunnel on, or ends it here if its source and its inner destination are accepted.
control Tunnel(inout headers_t hdr, inout metadata_t meta, in bool accepted) {
    apply {
        if (meta.kind == kind_t.IN_TRANSIT) {
            meta.node = NODE_OF(hdr.ip.destination);
            hdr.ip.hops = hdr.ip.hops - 1;
            if (meta.node == ANY_NODE) {
                meta.kind = kind_t.DROPPED;
                meta.no_route = true;
            }
        } else if (meta.kind == kind_t.ARRIVING) {
            if (accepted) {
                meta.outcome = ARRIVAL;
                meta.node = meta.self;
                if (hdr.inner4.isValid()) {
                    hdr.ether_type.value = TYPE_IPV4;
                    if (hdr.ip.ecn == 3 && hdr.inner4.ecn != 0) {
                        mark_congested(hdr.inner4);
                    }
                } else if (hdr.ip.ecn == 3 && hdr.inner.ecn != 0) {
                    hdr.inner.ecn = 3;
                }
            } else {
                meta.outcome = REFUSED;
                meta.kind = kind_t.DROPPED;
            }
        }
    }
}
