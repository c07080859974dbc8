#!/bin/sh
# Writes the Go bindings of node.proto.
set -eu
protoc --plugin=protoc-gen-go="$(go tool -n protoc-gen-go)" \
	--plugin=protoc-gen-go-grpc="$(go tool -n protoc-gen-go-grpc)" \
	--go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. node.proto
