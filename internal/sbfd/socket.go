package sbfd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

const (
	// maxPacket holds a probe under the most SIDs, and any probe that we answer.
	maxPacket = 2560
	// socketBuffer holds about 10,000 small packets, for when this process is not running.
	socketBuffer = 4 << 20
	// maxDrain keeps a flood on one socket from holding up the timers and the other sockets.
	maxDrain = 16384
	// leastBurst is how many packets at a time count as a burst.
	leastBurst = 4
)

func socket(family, kind, protocol int) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	switch {
	case errors.Is(err, fs.ErrPermission), errors.Is(err, unix.EAFNOSUPPORT) && family == unix.AF_PACKET:
		return -1, problem.Error{What: "the agent may not open raw sockets", Remedy: "give it CAP_NET_RAW and the address family AF_PACKET, as its own unit does"}
	case err != nil:
		return -1, fmt.Errorf("opening a socket: %w", err)
	}
	// Without these, a burst only overflows sooner.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
	return fd, nil
}

// packetSocket returns a packet socket, which receives nothing until it is bound.
func packetSocket() (int, error) { return socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0) }

// lacksIPv6 reports whether a socket failed because the kernel was started without IPv6.
func lacksIPv6(err error) bool { return errors.Is(err, unix.EAFNOSUPPORT) }

// closeAll closes descriptors. One that is not open is -1.
func closeAll(fds ...int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

// drain hands over the packets that wait in a socket, and returns their number.
func drain(fd int, buffer []byte, handle func(packet []byte, from syscall.Sockaddr)) int {
	for count := range maxDrain {
		n, from, err := syscall.Recvfrom(fd, buffer, 0) // unix.Recvfrom makes a second call for each packet
		if err != nil {                                 // it is empty, or has said once that its link went down
			return count
		}
		handle(buffer[:n], from)
	}
	return maxDrain
}

// A poller waits for sockets. Go's own would wake a thread for every packet, also
// while the reader is busy, and reads nothing once a deadline has passed.
// Its value is an eventfd.
type poller int

func newPoller() (poller, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return poller(event), err
}

// wait returns when a socket has a packet, at the deadline if there is one, or
// when interrupt has been called. It may return sooner.
func (p poller) wait(deadline time.Time, sockets ...int) {
	fds := append(make([]unix.PollFd, 0, 8), unix.PollFd{Fd: int32(p), Events: unix.POLLIN})
	for _, fd := range sockets {
		fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	var timeout *unix.Timespec
	if !deadline.IsZero() {
		timeout = new(unix.NsecToTimespec(max(int64(time.Until(deadline)), 0)))
	}
	if _, err := unix.Ppoll(fds, timeout, nil); err == nil && fds[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(int(p), count[:])
	}
}

// gather waits a moment, whatever arrives. It is for the middle of a burst, when
// being woken for each packet would cost more than handling it.
func (p poller) gather(deadline time.Time) {
	p.wait(sr.Earliest(deadline, time.Now().Add(500*time.Microsecond)))
}

func (p poller) interrupt() { _, _ = unix.Write(int(p), binary.NativeEndian.AppendUint64(nil, 1)) }
