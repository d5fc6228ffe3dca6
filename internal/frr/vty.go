// Package frr reads BGP sessions from bgpd's vty socket, and the IGP's SIDs from
// isisd's and ospfd's. It sends only show commands and never changes FRR's
// configuration. A reply that is late or that cannot be read is an error, never
// an empty list.
package frr

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A reply may pause for replyTimeout, and last for maxReplyTime.
	replyTimeout = 5 * time.Second
	maxReplyTime = time.Minute
)

// A vty is a connection to one FRR daemon, with one command in flight at a time.
type vty struct {
	conn   *net.UnixConn
	stop   func() bool
	buffer [32 << 10]byte
	passed []int // descriptors that came with replies
}

// Socket returns the path of a daemon's vty socket.
func Socket(dir, daemon string) string { return filepath.Join(dir, daemon+".vty") }

func dial(ctx context.Context, path string) (*vty, error) {
	conn, err := (&net.Dialer{Timeout: replyTimeout}).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	v := &vty{conn: conn.(*net.UnixConn), stop: context.AfterFunc(ctx, func() { _ = conn.Close() })}
	if err := v.ask("enable", ignore); err != nil { // for the running configuration and the log
		v.close()
		return nil, err
	}
	return v, nil
}

func (v *vty) close() {
	v.stop()
	_ = v.conn.Close()
	for _, fd := range v.passed {
		_ = unix.Close(fd)
	}
}

var (
	errRefused = errors.New("refused")
	errClosed  = errors.New("it closed its vty socket")
)

// An asker sends a command to a daemon, and gives the reply to parse.
type asker func(command string, parse func(io.Reader) error) error

func ignore(io.Reader) error { return nil }

// ask gives the reply to a command to parse, as it comes: about thousands of
// neighbors it is tens of megabytes.
func (v *vty) ask(command string, parse func(io.Reader) error) error {
	if err := v.conn.SetDeadline(time.Now().Add(replyTimeout)); err != nil {
		return err
	}
	if _, err := v.conn.Write(append([]byte(command), 0)); err != nil {
		return errClosed
	}
	r := &reply{vty: v, end: time.Now().Add(maxReplyTime)}
	parsed := parse(r)
	if _, err := io.Copy(io.Discard, r); err != nil {
		return err
	}
	if r.trailer[3] != 0 {
		return fmt.Errorf("%q was %w", command, errRefused)
	}
	return parsed
}

// A reply is text, and then a trailer of three NULs and a status.
type reply struct {
	*vty
	end           time.Time
	text, trailer []byte
	err           error
}

func (r *reply) Read(p []byte) (int, error) {
	for len(r.text) == 0 && r.err == nil {
		if r.err = r.fill(); len(r.trailer) >= 4 {
			r.err = io.EOF
		}
	}
	if len(r.text) == 0 {
		return 0, r.err
	}
	n := copy(p, r.text)
	r.text = r.text[n:]
	return n, nil
}

func (r *reply) fill() error {
	control := make([]byte, unix.CmsgSpace(4))
	_ = r.conn.SetDeadline(time.Now().Add(min(replyTimeout, time.Until(r.end)))) // if it is closed, the read says so
	n, controlLength, _, _, err := r.conn.ReadMsgUnix(r.buffer[:], control)
	switch timedOut := errors.Is(err, os.ErrDeadlineExceeded); {
	case timedOut && !time.Now().Before(r.end):
		return fmt.Errorf("its answer did not end in %.0f seconds", maxReplyTime.Seconds())
	case timedOut:
		return fmt.Errorf("no answer in %s", replyTimeout)
	case err != nil || n == 0:
		return errClosed
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlLength]); len(messages) > 0 {
		fds, _ := unix.ParseUnixRights(&messages[0])
		r.passed = append(r.passed, fds...)
	}
	at := bytes.IndexByte(r.buffer[:n], 0)
	if r.trailer != nil {
		at = 0
	} else if at < 0 {
		at = n
	}
	r.text, r.trailer = r.buffer[:at], append(r.trailer, r.buffer[at:n]...)
	return nil
}
