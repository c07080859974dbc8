// Sets the node and the outcome of a steered packet, from its two decisions and its pin.
// is_alive is about the node of the pin or, without one, the node from before.
control Choose(in headers_t hdr, inout metadata_t meta, in bool may_follow, in bool is_alive) {
    // | second 32 | reports in it 32 |
    @hidden register<bit<64>>(1) reports;

    apply {
        // An ICMPv6 error follows the flow that it quotes, and changes nothing.
        bool quotes = hdr.icmp.isValid();
        bool kept = false;
        meta.node = meta.current.node;

        if (may_follow && is_alive) {
            kept = true;
            meta.node = meta.pin.node;
            if (!quotes) {
                renew_pin(meta.pin, meta.now);
                if (meta.node != meta.current.node && !meta.pin.lasting) {
                    // The first changing cell is enough for the pin to be read.
                    prolong(meta, meta.current.chosen, meta.current.changing & (0 - meta.current.changing));
                }
            }
        } else if (meta.pin.usable) {
            bool wants_pin = meta.pin.lasting || meta.pin.node != ANY_NODE || meta.pin.wanted == pin_state_t.OPENING;
            if (wants_pin && !quotes) {
                if (meta.pin.has_slot) {
                    store_pin(meta.pin, meta.node, meta.pin.wanted, meta.now);
                } else {
                    meta.pin_full = true;
                }
            }
            // Without a pin the connection began before the change, or must go where those do.
            bool differs = meta.before.node != meta.current.node;
            if (!meta.pin.lasting && (!wants_pin || meta.pin_full) && (is_alive || !differs)) {
                meta.node = meta.before.node;
                kept = differs && !meta.pin_full;
                // Decisions that agree might not, once some of their cells are steady and others not.
                cells_t all = meta.current.changing | meta.before.changing;
                if (!quotes && (differs || all & (all - 1) != 0)) {
                    prolong(meta, meta.before.chosen, meta.before.changing);
                }
            }
        }

        meta.outcome = kept ? PINNED : meta.current.stage;
        meta.failover = !kept && meta.current.replaced;
        meta.unpinned = !kept && (quotes || !hdr.ports.isValid());
        if (meta.outcome == MISS) {
            bit<64> window;
            reports.read(window, 0);
            if (window[63:32] != meta.now) {
                window = meta.now ++ 32w0;
            }
            if (window[31:0] < REPORTS_PER_SECOND) {
                reports.write(0, window + 1);
                digest<miss_report>(1, {
                    NODE_OF(hdr.ip.destination), CLASS_OF(hdr.ip.destination),
                    MASK_OF(hdr.ip.destination), HASH_OF(hdr.ip.destination)
                });
            }
        }
    }
}
