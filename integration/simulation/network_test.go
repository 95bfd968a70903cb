package simulation

import (
	"context"
	"errors"
	"time"

	"github.com/xacache/xacache/internal/fakedb"
)

const (
	maxLatency = 12 * time.Millisecond // each way
	// maxDelay is how late a request can land. It spans a restart, and is short of a session's life.
	maxDelay  = 1200 * time.Millisecond
	maxOutage = 1500 * time.Millisecond
)

var errNetwork = errors.New("simulated network error")

// carry is the process's fakedb.Network.
func (p *process) carry(ctx context.Context, request fakedb.Request) error {
	if p.dead.Load() {
		return errNetwork
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	noteRequest(ctx, request)
	if p.fate.strikes(request.Op == p.fate.crashAtRequest) {
		p.landLater(request, p.upTo(maxDelay/3))
		p.crash("request")
		return errNetwork
	}

	fault := p.chooseFault(request)
	if outage := p.outageLeft(request.Server); outage > 0 {
		return p.fail(ctx, outage)
	}
	switch fault {
	case "lost request":
		return p.fail(ctx, maxDelay)
	case "late request":
		p.landLater(request, p.upTo(maxDelay))
		return p.fail(ctx, maxDelay)
	}

	// What has been sent arrives, whatever becomes of the sender.
	if arrival := time.Now().Add(p.upTo(maxLatency)); !sleep(ctx, time.Until(arrival)) {
		p.landLater(request, time.Until(arrival)+time.Microsecond)
		return ctx.Err()
	}
	p.land(request)
	switch {
	case fault == "lost reply":
		return p.fail(ctx, maxDelay)
	case !sleep(ctx, p.upTo(maxLatency)):
		return ctx.Err()
	case p.dead.Load():
		return errNetwork
	}
	return nil
}

// chooseFault returns what goes wrong with a request, if anything. It may start an outage.
func (p *process) chooseFault(request fakedb.Request) (fault string) {
	rate := p.faultRate
	if request.Op != fakedb.Statement && request.Op != fakedb.Read {
		rate *= 6 // a fault that only aborts a transaction teaches little
	}
	if p.intN(1000) >= rate || p.isCalm() {
		return ""
	}
	fault = pick(p.world, "lost request", "lost reply", "lost reply", "late request", "late request")
	p.mark("network: " + fault)
	p.note("%s: %s to %s", fault, request.Op, request.Server)
	if p.chance(25) {
		// It begins just after the request, so that its sender cannot find out what became of it.
		delay := maxLatency + p.upTo(time.Millisecond)
		p.background.Go(func() {
			time.Sleep(delay)
			p.startOutage(p.server(request.Server))
		})
	}
	return fault
}

// fail ends a request that gets no reply, at once or after a silence.
func (w *world) fail(ctx context.Context, maxSilence time.Duration) error {
	if w.chance(70) {
		maxSilence = maxLatency
	}
	if !sleep(ctx, w.upTo(max(maxSilence, maxLatency))) {
		return ctx.Err()
	}
	return errNetwork
}

func (w *world) land(request fakedb.Request) (carriedOut bool) {
	carriedOut = request.Land()
	if request.Op != fakedb.Statement && request.Op != fakedb.Read {
		w.note("%s lands on %s: %t", request.Op, request.Server, carriedOut)
	}
	return carriedOut
}

func (w *world) landLater(request fakedb.Request, delay time.Duration) {
	w.background.Go(func() {
		time.Sleep(delay)
		if w.land(request) {
			w.mark("late: " + string(request.Op) + " landed")
		} else {
			w.mark("late: " + string(request.Op) + " refused")
		}
	})
}

func (w *world) server(name string) *fakedb.Server {
	for _, server := range w.servers {
		if server.Name() == name {
			return server
		}
	}
	return nil
}

func (w *world) startOutage(server *fakedb.Server) {
	length, restarts := w.upTo(maxOutage), w.chance(30)
	w.note("%s is down for %v (restarts: %t)", server.Name(), length, restarts)
	w.mark("network: outage")
	if restarts {
		w.mark("network: server restart")
		server.Restart()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.downUntil[server.Name()] = time.Now().Add(length)
}

func (w *world) outageLeft(server string) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.calm {
		return 0
	}
	return time.Until(w.downUntil[server])
}

func (w *world) stopFaults() {
	w.note("the faults stop")
	w.mu.Lock()
	defer w.mu.Unlock()
	w.calm = true
}

func (w *world) isCalm() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.calm
}
