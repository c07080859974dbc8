// A table can be applied only once a packet, so the lookups that several kinds of
// packet need come first, and the decisions after them.
control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Classify() classify;
    FindPin() find_pin;
    Stages() stages;
    Choose() choose_node;
    Tunnel() tunnel;
    Send() send;
    Route() route;
    Inspect() inspect;

    @id(1) @name(".outcomes")
    counter(COUNTERS, CounterType.packets_and_bytes) outcomes;

    // The outcome PINNED, by the stage that matches the address now.
    @id(2) @name(".pinned_stages")
    counter(MISS - CONTENT + 1, CounterType.packets_and_bytes) pinned_stages;

#include "node_tables.p4"

    apply {
        meta.now = (bit<32>)(std.ingress_global_timestamp >> 20); // from microseconds, 5% slow
        if (std.ingress_port == CPU_PORT) {
            inspect.apply(hdr, meta, std);
            exit;
        }
        classify.apply(hdr, meta, std);

        if (meta.kind == kind_t.ARRIVING) {
            server = hdr.inner.isValid() ? hdr.inner.destination : 96w0xffff ++ hdr.inner4.destination;
        }
        if (meta.kind == kind_t.ARRIVING || meta.kind == kind_t.PORT_80) {
            servers.apply();
        }
        if (meta.kind == kind_t.PORT_80) {
            if (!clients.apply().hit || interceptor == ANY_NODE) {
                meta.kind = kind_t.ROUTED;
            }
        }

        if (meta.kind == kind_t.STEERED) {
            stages.apply(hdr, meta);
        }

        // A SYN follows only a pin that is still opening.
        bool may_follow = false;
        if (meta.kind == kind_t.STEERED || meta.kind == kind_t.PORT_80) {
            find_pin.apply(hdr, meta);
            may_follow = meta.pin.node != ANY_NODE &&
                (meta.pin.wanted != pin_state_t.OPENING || meta.pin.state == pin_state_t.OPENING);
            asked = may_follow ? meta.pin.node : (meta.kind == kind_t.STEERED ? meta.before.node : interceptor);
        } else if (meta.kind == kind_t.ARRIVING && SITE_OF(hdr.ip.source) == meta.site) {
            asked = NODE_OF(hdr.ip.source);
        }
        if (asked != ANY_NODE) {
            nodes.apply();
        }

        if (meta.kind == kind_t.STEERED) {
            choose_node.apply(hdr, meta, may_follow, is_alive);
        } else if (may_follow && is_alive) {
            meta.outcome = INTERCEPT;
            meta.node = meta.pin.node;
            renew_pin(meta.pin, meta.now);
        } else if (meta.kind == kind_t.PORT_80 && meta.pin.wanted == pin_state_t.OPENING) {
            if (!is_alive) {
                if (meta.pin.node != ANY_NODE) {
                    store_pin(meta.pin, ANY_NODE, pin_state_t.OPEN, meta.now);
                }
                if (may_follow) {
                    // The one lookup in nodes went to the pin's node. A second pass,
                    // without the pin, asks about the interceptor.
                    resubmit_preserving_field_list(0);
                    exit;
                }
            } else if (meta.pin.has_slot) {
                meta.outcome = INTERCEPT;
                meta.node = interceptor;
                store_pin(meta.pin, meta.node, pin_state_t.OPENING, meta.now);
            } else {
                meta.pin_full = true;
            }
        }
        tunnel.apply(hdr, meta, known && (SITE_OF(server) == meta.site || interceptor != ANY_NODE));

        if (meta.kind == kind_t.STEERED || meta.kind == kind_t.REPLY || meta.outcome == INTERCEPT) {
            send.apply(hdr, meta);
        }
        route.apply(hdr, meta, std);
        if (meta.outcome == ARRIVAL) {
            hdr.ip.setInvalid();
        }

        if (meta.outcome == PINNED) { pinned_stages.count(meta.current.stage - CONTENT); }
        if (meta.failover) { outcomes.count(FAILOVER); }
        if (meta.unpinned) { outcomes.count(UNPINNED); }
        if (meta.pin_full) { outcomes.count(PIN_FULL); }
        if (meta.too_big) { outcomes.count(TOO_BIG); }
        if (meta.no_route) { outcomes.count(NO_ROUTE); }
        // Last, so that whoever sees the outcome sees its notes too.
        outcomes.count(meta.outcome);
    }
}
