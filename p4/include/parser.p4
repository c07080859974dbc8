// A frame that ends early reaches the ingress all the same, with the headers that
// it has.
parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(packet.lookahead<bit<16>>()) {
            TYPE_VLAN: outer_tag;
            TYPE_QINQ: outer_tag;
            default: ether_type;
        }
    }

    state outer_tag {
        meta.tag_bytes = TAG_BYTES;
        packet.extract(hdr.outer_tag);
        transition select(packet.lookahead<bit<16>>()) {
            TYPE_VLAN: inner_tag;
            TYPE_QINQ: inner_tag;
            default: ether_type;
        }
    }

    state inner_tag {
        meta.tag_bytes = 2 * TAG_BYTES;
        packet.extract(hdr.inner_tag);
        transition ether_type;
    }

    state ether_type {
        packet.extract(hdr.ether_type);
        transition select(hdr.ether_type.value) {
            TYPE_IPV6: ipv6;
            default: accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ip);
        // No payload under 1,024 bytes is too big for the smallest MTU.
        transition select(hdr.ip.length) {
            0 &&& 0xfc00: payload;
            default: large;
        }
    }

    state large {
        meta.quote = packet.lookahead<bit<512>>();
        transition payload;
    }

    state payload {
        transition select(hdr.ip.next_header) {
            NEXT_TCP: tcp;
            NEXT_UDP: ports;
            NEXT_ICMP: icmp;
            NEXT_IPV6: tunnel6;
            NEXT_IPV4: tunnel4;
            default: accept;
        }
    }

    state tcp {
        packet.extract(hdr.ports);
        packet.extract(hdr.tcp);
        transition accept;
    }

    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }

    state icmp {
        packet.extract(hdr.icmp);
        transition select(hdr.icmp.type) {
            0 &&& 0x80: quoted;
            default: accept;
        }
    }

    state quoted {
        packet.extract(hdr.inner);
        transition select(hdr.inner.next_header) {
            NEXT_TCP: ports;
            NEXT_UDP: ports;
            default: accept;
        }
    }

    state tunnel6 {
        packet.extract(hdr.inner);
        transition accept;
    }

    state tunnel4 {
        packet.extract(hdr.inner4);
        transition accept;
    }
}
