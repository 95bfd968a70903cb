# CONTRIBUTING.md describes these targets.

DURATION ?= 10m
LINT_VERSION := 2.15.0

.PHONY: test lint check bench simulate

# CI=true turns a missing server from a skip into a failure.
test:
	@scripts/install-packages
	@CI=true CGO_ENABLED=1 scripts/each-module go test -race -count=1 -timeout 20m $(ARGS) ./...

lint:
	@linter=$$(scripts/install-linter $(LINT_VERSION)) && scripts/each-module "$$linter" run ./...

check:
	@scripts/each-module go build -o /dev/null ./...
	@scripts/each-module go vet ./...
	@scripts/each-module go mod tidy -diff

bench:
	@scripts/install-packages
	cd bench && go run . $(ARGS)

simulate:
	go test ./integration/simulation -run TestSimulation -timeout 0 -duration $(DURATION)
