// The pipeline without registers: its match tables and its tunnel, as a start for a
// hardware target. docs/reference/pipeline.md says what it leaves out.

#define STATELESS

#include <core.p4>
#include <v1model.p4>

#include "include/sizes.p4"
#include "include/headers.p4"
#include "include/metadata.p4"
#include "include/parser.p4"
#include "include/classify.p4"

// The meter lets every error through until it is given a rate.
control LimitErrors(in bit<32> now, out bool allowed) {
    @name(".icmp_errors") meter(1, MeterType.packets) icmp_errors;

    apply {
        bit<2> color;
        icmp_errors.execute_meter(0, color);
        allowed = color == 0;
    }
}

#include "include/send.p4"
#include "include/tunnel.p4"
#include "include/route.p4"
#include "include/deparser.p4"

// Sets the node and the outcome by the first stage that matches.
control Choose(in headers_t hdr, inout metadata_t meta) {
#include "include/stage_tables.p4"

    apply {
        if (content.apply().hit) {
            meta.outcome = CONTENT;
        } else if (NODE_OF(hdr.ip.destination) != ANY_NODE) {
            meta.outcome = POOL;
            found = NODE_OF(hdr.ip.destination);
        } else if (color.apply().hit) {
            meta.outcome = COLOR;
        } else if (partition.apply().hit) {
            meta.outcome = PARTITION;
        } else {
            meta.outcome = MISS;
            found = meta.self;
            digest<miss_report>(1, {
                NODE_OF(hdr.ip.destination), CLASS_OF(hdr.ip.destination),
                MASK_OF(hdr.ip.destination), HASH_OF(hdr.ip.destination)
            });
        }
        meta.current.chosen = found;
        if (failover.apply().hit) {
            meta.failover = true;
        }
        meta.node = found;
        meta.unpinned = hdr.icmp.isValid() || !hdr.ports.isValid();
    }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Classify() classify;
    Choose() choose_node;
    Tunnel() tunnel;
    Send() send;
    Route() route;

    @id(1) @name(".outcomes")
    counter(COUNTERS, CounterType.packets_and_bytes) outcomes;

#include "include/node_tables.p4"

    apply {
        classify.apply(hdr, meta, std);
        if (meta.kind == kind_t.STEERED) {
            choose_node.apply(hdr, meta);
        } else if (meta.kind == kind_t.PORT_80) {
            // Interception needs pins. The table is here so that a controller finds it.
            clients.apply();
        } else if (meta.kind == kind_t.ARRIVING && SITE_OF(hdr.ip.source) == meta.site) {
            server = hdr.inner.isValid() ? hdr.inner.destination : 96w0xffff ++ hdr.inner4.destination;
            asked = NODE_OF(hdr.ip.source);
            servers.apply();
            nodes.apply();
        }
        tunnel.apply(hdr, meta, known && (SITE_OF(server) == meta.site || interceptor != ANY_NODE));

        if (meta.kind == kind_t.STEERED || meta.kind == kind_t.REPLY) {
            send.apply(hdr, meta);
        }
        route.apply(hdr, meta, std);
        if (meta.outcome == ARRIVAL) {
            hdr.ip.setInvalid();
        }

        if (meta.failover) { outcomes.count(FAILOVER); }
        if (meta.unpinned) { outcomes.count(UNPINNED); }
        if (meta.too_big) { outcomes.count(TOO_BIG); }
        if (meta.no_route) { outcomes.count(NO_ROUTE); }
        outcomes.count(meta.outcome);
    }
}

V1Switch(Parse(), TrustChecksums(), Steer(), Leave(), SumTooBig(), Deparse()) main;
