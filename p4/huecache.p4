// The pipeline of docs/reference/pipeline.md for BMv2's v1model.
//
// Every table, action and counter has a fixed @id and a global @name, so
// that entries saved as text stay valid whichever compiler built the program.

#include <core.p4>
#include <v1model.p4>

#include "include/sizes.p4"
#include "include/headers.p4"
#include "include/metadata.p4"
#include "include/parser.p4"
#include "include/classify.p4"
#include "include/pins.p4"
#include "include/cells.p4"
#include "include/stages.p4"
#include "include/choose.p4"
#include "include/errors.p4"
#include "include/send.p4"
#include "include/tunnel.p4"
#include "include/route.p4"
#include "include/inspect.p4"
#include "include/ingress.p4"
#include "include/deparser.p4"

V1Switch(Parse(), TrustChecksums(), Steer(), Leave(), SumTooBig(), Deparse()) main;
