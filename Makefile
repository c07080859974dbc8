# Each target installs the Debian packages that it needs, and says so.

export CGO_ENABLED := 0
# Every target builds alike, so that they share what Go has compiled.
export GOFLAGS += -trimpath
# sudo resets PATH, and Go's own installer leaves it here.
export PATH := $(PATH):/usr/local/go/bin

LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
KERNEL_PACKAGES := ./internal/dataplane/xdp ./internal/tools/doctor ./internal/cache/host ./loader \
	./internal/measure/bench
PYTHON_SOURCE = $(shell git ls-files '*.py')

.PHONY: build demo test test-quick test-p4 test-kernel lint generate check-generated dist clean

build:
	go build -o bin/huecache ./cmd/huecache

demo: build
	bin/huecache demo

test:
	@scripts/need test
	@scripts/test

# The tests that need neither root nor a program beside Go, without the race detector.
test-quick:
	@scripts/test --quick

# As test, but fails where BMv2 or p4c is absent.
test-p4:
	HUECACHE_REQUIRE_P4=1 $(MAKE) test

# The data plane's tests on Debian's own kernel, under qemu. RUN picks some, as -run does.
test-kernel:
	@scripts/need test kernel
	HUECACHE_CABLES=1 go test -count=1 -p 1 -timeout 60m -exec $(CURDIR)/scripts/in-kernel \
		-run '$(RUN)' $(KERNEL_PACKAGES)

lint:
	@scripts/need lint
	go run $(LINT) run
	$(if $(PYTHON_SOURCE),flake8 $(PYTHON_SOURCE))
	$(if $(PYTHON_SOURCE),mypy --strict $(PYTHON_SOURCE))

generate:
	@scripts/need generate
	go generate ./...

check-generated:
	@scripts/check-generated

clean:
	rm -rf bin dist

# Static binaries and Debian packages, in dist/.
dist:
	@packaging/dist
