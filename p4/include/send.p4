// Sets ECN's CE, and adjusts the header's checksum as in RFC 1624.
@hidden
action mark_congested(inout ipv4_t ip) {
    bit<32> sum = (bit<32>)~ip.checksum + (bit<32>)~(ip.version_to_dscp ++ ip.ecn) +
        (bit<32>)(ip.version_to_dscp ++ 2w3);
    sum = (sum & 0xffff) + (sum >> 16);
    ip.checksum = ~(bit<16>)(sum + (sum >> 16));
    ip.ecn = 3;
}

// Readies a steered or intercepted packet for meta.node. One that is too big for
// its tunnel turns into Packet Too Big, where it may be answered.
control Send(inout headers_t hdr, inout metadata_t meta) {
    LimitErrors() limit_errors;

    @id(5) @name(".set_dscp")
    action set_dscp(bit<6> dscp) {
        hdr.ip.dscp = dscp;
    }

    @id(7) @name(".classes")
    table classes {
        key = { CLASS_OF(hdr.ip.destination): exact @name("class"); }
        actions = { set_dscp; @defaultonly NoAction; }
        const default_action = NoAction;
        size = CLASSES;
    }

    @hidden
    action encapsulate(bit<128> source, bit<128> destination) {
        hdr.outer = hdr.ip;
        hdr.outer.length = hdr.ip.length + (bit<16>)IPV6_BYTES;
        hdr.outer.next_header = NEXT_IPV6;
        hdr.outer.hops = DEFAULT_HOPS;
        hdr.outer.source = source;
        hdr.outer.destination = destination;
    }

    @hidden
    action answer_too_big() {
        const bit<16> length = 8 + 104;
        bit<48> sender = hdr.ethernet.source;
        hdr.ethernet.source = hdr.ethernet.destination;
        hdr.ethernet.destination = sender;
        hdr.outer = { 6, 0, 0, 0, length, NEXT_ICMP, DEFAULT_HOPS, HOST_OF(meta.self), hdr.ip.source };
        hdr.too_big = { 2, 0, 0, (bit<32>)meta.mtu - IPV6_BYTES };
        truncate(ETHERNET_BYTES + meta.tag_bytes + IPV6_BYTES + (bit<32>)length);
    }

    apply {
        bool intercepted = meta.outcome == INTERCEPT;
        bool tunnel = meta.node != meta.self && (intercepted || meta.node != NODE_OF(hdr.ip.destination));
        bit<128> source = HOST_OF(meta.self);
        if (meta.kind == kind_t.REPLY) {
            // From a content address it would fail a router's check of its source.
            tunnel = meta.node != meta.self && SITE_OF(hdr.ip.source) == meta.site &&
                NODE_OF(hdr.ip.source) != meta.self && HASH_OF(hdr.ip.source) >= MIN_HASH;
            source = meta.site ++ meta.self ++ hdr.ip.source[67:0];
        }
        if (tunnel && (bit<32>)hdr.ip.length + 2 * IPV6_BYTES > (bit<32>)meta.mtu) {
            meta.too_big = true;
            bool from_group = hdr.ip.source[127:120] == 0xff || hdr.ethernet.source[40:40] == 1;
            if (!from_group && !(hdr.icmp.isValid() && hdr.icmp.type < 128)) {
                bool allowed;
                limit_errors.apply(meta.now, allowed);
                if (allowed) {
                    answer_too_big();
                }
            }
        } else {
            bit<128> destination = HOST_OF(meta.node);
            hdr.ip.hops = hdr.ip.hops - 1;
            if (intercepted) {
                // Routers find no ports in a tunnel, so its source differs between flows.
                const bit<32> factor = 0x9e3779b1;
                bit<32> entropy = (hdr.ip.source[31:0] * factor + (bit<32>)hdr.ports.source) * factor;
                MASK_OF(source) = entropy[31:16];
            } else {
                classes.apply();
                destination = meta.site ++ meta.node ++ hdr.ip.destination[67:0];
            }
            if (tunnel) {
                encapsulate(source, destination);
            }
        }
    }
}
