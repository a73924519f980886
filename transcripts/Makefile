# Builds the programs that the transcripts investigate.
all: build/store build/router build/queue build/ledger build/catalog

build/store: programs/store.c | build
	gcc -g -Og $< -o $@

build/router: programs/router.cpp | build
	g++ -g $< -o $@

build/queue: programs/queue.rs | build
	rustc -g --edition=2021 $< -o $@

build/%: programs/%.go | build
	GOCACHE=$(CURDIR)/build/go-cache go build -o $@ $<

build:
	mkdir -p $@
