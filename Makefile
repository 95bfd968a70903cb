# CONTRIBUTING.md describes these targets.

DURATION ?= 10m
FUZZTIME ?= 10s
LINT_VERSION := 2.15.0

.PHONY: test lint check api bench simulate fuzz

# CI=true turns a missing server from a skip into a failure. Many tests mostly wait, so more run at once than
# two cores would be given, and no process lingers for the race detector's usual second before it exits.
# Vet is left to make check.
test: export CI := true
test: export CGO_ENABLED := 1
test: export GORACE := atexit_sleep_ms=0 $(GORACE)
test:
	@scripts/install-packages
	@scripts/each-module --overlap go test -race -vet=off -count=1 -timeout 20m -p 3 -parallel 6 $(ARGS) ./...
	go test -count=1 -timeout 20m $(ARGS) ./integration/simulation

lint:
	@linter=$$(scripts/install-linter $(LINT_VERSION)) && scripts/each-module "$$linter" run ./...

check:
	@scripts/each-module go build -o /dev/null ./...
	@scripts/each-module go vet ./...
	@scripts/each-module go mod tidy -diff
	for os in linux darwin windows; do CGO_ENABLED=0 GOOS=$$os go build -trimpath ./... || exit; done
	go -C scripts/apicheck run . ../..

api:
	go -C scripts/apicheck run . -write ../..

bench:
	@scripts/install-packages
	cd bench && go run . $(ARGS)

simulate:
	go test ./integration/simulation -run TestSimulation -timeout 0 -duration $(DURATION)

fuzz:
	@scripts/fuzz $(FUZZTIME)
