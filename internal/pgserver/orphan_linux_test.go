package pgserver

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/throwaway"
)

const parentEnv = "PGSERVER_TEST_PARENT"

// orphan is a server that the process under test has started.
type orphan struct {
	Port throwaway.Port
	Dir  string
}

func TestServersEndWithAKilledParent(t *testing.T) {
	if os.Getenv(parentEnv) != "" {
		beParent(t)
		return
	}
	requirePrograms(t)
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), parentEnv+"=1")
	stdin, err := parent.StdinPipe()
	require.NoError(t, err)
	defer stdin.Close()
	stdout, err := parent.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, parent.Start())
	var orphans []orphan
	require.NoError(t, json.NewDecoder(stdout).Decode(&orphans))
	require.Len(t, orphans, 2)
	for _, o := range orphans {
		require.False(t, o.Port.IsFree())
	}

	require.NoError(t, parent.Process.Kill())
	require.Error(t, parent.Wait())
	for _, o := range orphans {
		assert.Eventually(t, o.Port.IsFree, 30*time.Second, 10*time.Millisecond, "%s is still served", o.Dir)
		assert.Eventually(t, func() bool { return os.RemoveAll(o.Dir) == nil }, 30*time.Second, 10*time.Millisecond)
	}
}

// beParent starts both servers, reports them and waits to be killed.
func beParent(t *testing.T) {
	server := start(t, nil)
	bouncer, err := StartBouncer(t.Context(), server, BouncerOptions{})
	require.NoError(t, err)
	defer bouncer.Close()
	require.NoError(t, json.NewEncoder(os.Stdout).Encode([]orphan{
		{server.port, server.home.Dir},
		{bouncer.port, bouncer.home.Dir},
	}))
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func TestServerOutlivesTheThreadThatStartedIt(t *testing.T) {
	server := start(t, nil)
	var err error
	onThreadThatEnds(t, func() { err = server.Restart(t.Context(), Fast) })
	require.NoError(t, err)
	assert.Equal(t, "1", query(t, server.DSN("postgres"), "select 1"))
}

// onThreadThatEnds calls fn on a thread of its own, and returns once that thread is gone.
func onThreadThatEnds(t *testing.T, fn func()) {
	t.Helper()
	thread := make(chan int)
	var run func()
	run = func() {
		runtime.LockOSThread() // a goroutine that ends locked takes its thread with it
		if syscall.Gettid() == os.Getpid() {
			go run() // but the main thread never ends
			return
		}
		fn()
		thread <- syscall.Gettid()
	}
	go run()
	task := "/proc/self/task/" + strconv.Itoa(<-thread)
	require.Eventually(t, func() bool {
		_, err := os.Stat(task)
		return err != nil
	}, 30*time.Second, 10*time.Millisecond)
}
