package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// The names of the resources.
const (
	firstDatabase  = "db-a"
	secondDatabase = "db-b"
	plainResource  = "plain"

	sharedCaches   = "shared"   // durable, on the transaction manager's log
	apartCaches    = "apart"    // durable, on a log of their own
	volatileCaches = "volatile" // in memory
)

// world is what outlives a process: the servers, the disk, and the record of what clients were told.
type world struct {
	began     time.Time
	hasLog    bool
	servers   []*fakedb.Server
	managers  []string // of caches
	slots     []slot
	faultRate int // of requests, in a thousand

	background sync.WaitGroup // processes, dead or alive, and late requests

	// mu also orders a process's death with all that the process does to the world.
	mu           sync.Mutex
	random       *rand.Rand
	disk         *vfs.MemFS
	calm         bool                 // the faults have stopped
	downUntil    map[string]time.Time // by server
	transactions []*transaction
	events       []event
	violations   []string
	reached      coverage
}

// slot is a row, and the cache key that copies it.
type slot struct {
	server  *fakedb.Server
	manager string
	// exact says that the cache has no loader and is given every value, so it must never miss.
	exact bool
	row   string // and key
}

// strangers are prepared on every server, and must stay so.
var strangers = []xa.Xid{
	txid.ID{Node: 1, Run: 1, Serial: 1}.Branch(firstDatabase),
	func() xa.Xid { xid, _ := xa.NewXid(7, "another-program", ""); return xid }(),
}

func newWorld(seed uint64) *world {
	w := &world{
		began: time.Now(), random: rand.New(rand.NewPCG(seed, 0)), disk: vfs.NewCrashableMem(),
		downUntil: map[string]time.Time{}, reached: coverage{seedsRun: 1},
	}
	w.faultRate = pick(w, 0, 5, 15, 40)
	w.addServer(firstDatabase)
	if w.hasLog = w.chance(88); !w.hasLog {
		w.mark("set-up: no log")
		w.addCaches(volatileCaches, false, false)
		return w
	}
	for _, name := range []string{secondDatabase, plainResource} {
		if w.chance(50) {
			w.addServer(name)
		}
	}
	w.addCaches(sharedCaches, true, w.chance(50), false)
	if w.chance(50) {
		w.addCaches(volatileCaches, false)
	}
	if w.chance(12) {
		w.mark("set-up: cache on a log of its own")
		w.addCaches(apartCaches, true, false)
	}
	return w
}

func (w *world) addServer(name string) {
	server := fakedb.NewServer(name)
	for _, xid := range strangers {
		server.Plant(xid)
	}
	w.servers = append(w.servers, server)
}

// addCaches adds a cache manager, with a slot for each of exact.
func (w *world) addCaches(manager string, exact ...bool) {
	w.managers = append(w.managers, manager)
	for i, isExact := range exact {
		w.slots = append(w.slots, slot{pick(w, w.servers...), manager, isExact, fmt.Sprint(manager, i)})
	}
}

// run lets a few processes live and end, and stops the faults during the life of the last.
func (w *world) run() {
	for range pick(w, 1, 1, 2) {
		w.liveAndEnd(w.chooseFate())
		if w.holdsBranches() && w.chance(30) {
			w.liveAndEnd(w.recoveryFate())
		}
		if w.chance(15) {
			w.startOutage(pick(w, w.servers...))
		}
		time.Sleep(w.upTo(100 * time.Millisecond))
	}
	w.liveAndHeal()
	w.background.Wait()
}

// holdsBranches reports whether a process has left something prepared.
func (w *world) holdsBranches() bool {
	return slices.ContainsFunc(w.servers, func(s *fakedb.Server) bool { return len(s.Prepared()) > len(strangers) })
}

func (w *world) intN(n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.random.IntN(n)
}

func (w *world) chance(percent int) bool { return w.intN(100) < percent }

// upTo is never zero, and so rarely makes two goroutines wake at one instant.
func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(1+w.intN(int(limit/time.Microsecond))) * time.Microsecond
}

func pick[T any](w *world, choices ...T) T { return choices[w.intN(len(choices))] }

func (w *world) mark(situation string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reached[situation]++
}

func (w *world) violate(format string, args ...any) {
	w.note("VIOLATION: "+format, args...)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.violations = append(w.violations, fmt.Sprintf(format, args...))
}

// event is a line of the story, which is formatted only if the seed fails.
type event struct {
	at     time.Duration
	format string
	args   []any
}

func (w *world) note(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.events = append(w.events, event{time.Since(w.began), format, args})
}

func (w *world) story() string {
	var text strings.Builder
	for _, e := range w.events {
		fmt.Fprintf(&text, "%10.6f %s\n", e.at.Seconds(), fmt.Sprintf(e.format, e.args...))
	}
	return text.String()
}
