#ifndef STATELESS
// Each port's MAC address: the source of the last route that left by it, or 0.
@hidden register<bit<48>>(PORTS) port_addresses;
#endif

// Sets meta.kind, and the outcome of packets that no other table decides.
control Classify(in headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    @id(1) @name(".set_site")
    action set_site(bit<48> prefix, node_t node, bit<16> mtu) {
        meta.site = prefix;
        meta.self = node;
        meta.mtu = mtu;
    }

    @id(1) @name(".site")
    table site {
        actions = { set_site; NoAction; }
        default_action = NoAction;
    }

    apply {
        site.apply();
        meta.kind = kind_t.DROPPED;
        meta.outcome = OTHER;
        // Every switch on a segment sees a flooded frame, and each would send a copy on.
        bit<48> own = 0;
#ifndef STATELESS
        port_addresses.read(own, (bit<32>)std.ingress_port);
#endif
        bool addressed = own == 0 ? hdr.ethernet.destination[40:40] == 0 : hdr.ethernet.destination == own;
        bit<32> link_bytes = ETHERNET_BYTES + meta.tag_bytes;
        // A third tag, or tags before less than an IP header.
        if (meta.tag_bytes != 0 && (std.packet_length < link_bytes + IPV4_BYTES ||
                hdr.ether_type.value == TYPE_VLAN || hdr.ether_type.value == TYPE_QINQ)) {
            meta.outcome = VLAN;
        } else if (hdr.ip.isValid() && addressed) {
            bit<8> next = hdr.ip.next_header;
            bit<16> least = 0;
            if (next == NEXT_TCP || next == NEXT_IPV4) {
                least = 20;
            } else if (next == NEXT_UDP || next == NEXT_ICMP) {
                least = 8;
            } else if (next == NEXT_IPV6) {
                least = 40;
            }
            bool whole = hdr.ip.length >= least &&
                link_bytes + IPV6_BYTES + (bit<32>)hdr.ip.length <= std.packet_length;
            bool discovery = hdr.icmp.isValid() && hdr.icmp.type >= 133 && hdr.icmp.type <= 137;
            bool tunnel = next == NEXT_IPV6 || next == NEXT_IPV4;

            if (meta.self == ANY_NODE || SITE_OF(hdr.ip.destination) != meta.site) {
                // Multicast and link-local packets stay on their link.
                bool on_link = hdr.ip.destination[127:120] == 0xff || hdr.ip.destination[127:118] == 0x3fa ||
                    hdr.ip.source[127:118] == 0x3fa;
                if (hdr.ip.hops > 1 && !discovery && !on_link) {
                    meta.kind = kind_t.ROUTED;
                    if (meta.self != ANY_NODE && next == NEXT_TCP && whole && hdr.ports.destination == 80) {
                        meta.kind = kind_t.PORT_80;
                    }
                }
            } else if (!whole) {
                meta.outcome = MALFORMED;
            } else if (discovery) {
                meta.outcome = OTHER;
            } else if (tunnel && NODE_OF(hdr.ip.destination) == meta.self) {
                meta.kind = kind_t.ARRIVING;
            } else if (hdr.ip.hops <= 1) {
                meta.outcome = HOP_LIMIT;
            } else if (tunnel) {
                meta.kind = kind_t.IN_TRANSIT;
                meta.outcome = TRANSIT;
            } else if (HASH_OF(hdr.ip.destination) == SOURCE_HASH && NODE_OF(hdr.ip.destination) != ANY_NODE) {
                meta.kind = kind_t.REPLY;
                meta.outcome = POOL;
                meta.node = NODE_OF(hdr.ip.destination);
            } else {
                meta.kind = kind_t.STEERED;
            }
        }
    }
}
