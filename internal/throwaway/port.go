package throwaway

import (
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
)

// Loopback is the only address on which a server listens.
const Loopback = "127.0.0.1"

const (
	// Ports come from below every system's ephemeral range. Inside it, an
	// outgoing connection could take the port of a server that is stopped.
	firstPort = 15000
	portCount = 17000
	portTries = 20
)

var (
	// ErrNotInstalled is matched by the error of a start that found no server
	// program. That error names the package to install.
	ErrNotInstalled = errors.New("not installed")

	// ErrPortTaken is matched by the error of a start whose port another program has.
	ErrPortTaken = errors.New("throwaway: the port is taken")
)

// Port is a TCP port of Loopback.
type Port int

func (p Port) String() string { return strconv.Itoa(int(p)) }

// Addr returns the host and port.
func (p Port) Addr() string { return net.JoinHostPort(Loopback, p.String()) }

// IsFree reports whether a server could listen on the port.
func (p Port) IsFree() bool {
	listener, err := net.Listen("tcp", p.Addr())
	return err == nil && listener.Close() == nil
}

// Pick sets p to a random port and calls start, again if the port was taken.
func (p *Port) Pick(start func() error) (err error) {
	for range portTries {
		*p = Port(firstPort + rand.IntN(portCount))
		if err = start(); !errors.Is(err, ErrPortTaken) {
			break
		}
	}
	return err
}
