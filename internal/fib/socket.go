package fib

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// A socket speaks rtnetlink for routes. The netlink package waits for an answer
// to each route; this sends them in batches, and hears only of failures.
type socket struct {
	fd       int
	port     uint32
	sequence uint32
	in       []byte
}

func openSocket() (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	s := &socket{fd: fd, in: make([]byte, 32<<10)}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, option := range []int{unix.NETLINK_CAP_ACK, unix.NETLINK_EXT_ACK, unix.NETLINK_GET_STRICT_CHK} {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, option, 1))
	}
	// The kernel sizes a dump's first reply by the largest read so far, and ends
	// the dump without an error if the first route does not fit. A set's route
	// may not fit the default, so read once before any dump.
	err = errors.Join(err, s.request(message(nil).start(unix.NLMSG_NOOP, unix.NLM_F_ACK, unix.RtMsg{}), nil))
	name, nameErr := unix.Getsockname(fd)
	if err = errors.Join(err, nameErr); err != nil {
		return nil, errors.Join(err, s.close())
	}
	s.port = name.(*unix.SockaddrNetlink).Pid
	return s, nil
}

func (s *socket) close() error { return unix.Close(s.fd) }

// A message is route messages under construction.
type message []byte

// header begins a message. seal fills in its length and sequence number.
func (m message) header(kind, flags uint16) message {
	m = native.AppendUint16(native.AppendUint16(append(m, 0, 0, 0, 0), kind), flags|unix.NLM_F_REQUEST)
	return append(m, 0, 0, 0, 0, 0, 0, 0, 0)
}

// start begins a route message.
func (m message) start(kind, flags uint16, r unix.RtMsg) message {
	return native.AppendUint32(append(m.header(kind, flags), r.Family, r.Dst_len, 0, 0, r.Table, r.Protocol, r.Scope, r.Type), r.Flags)
}

// attr appends an attribute whose value is what value appends.
func (m message) attr(kind uint16, value func(message) message) message {
	start := len(m)
	m = value(native.AppendUint16(append(m, 0, 0), kind))
	native.PutUint16(m[start:], uint16(len(m)-start))
	return append(m, make([]byte, -len(m)&3)...)
}

func (m message) u16(kind, v uint16) message {
	return m.attr(kind, func(m message) message { return native.AppendUint16(m, v) })
}

func (m message) u32(kind uint16, v uint32) message {
	return m.attr(kind, func(m message) message { return native.AppendUint32(m, v) })
}

// seal fills in the header of the message that starts at m[0].
func (s *socket) seal(m message) {
	s.sequence++
	native.PutUint32(m, uint32(len(m)))
	native.PutUint32(m[8:], s.sequence)
}

// request sends one message, and gives each route, next hop or rule in the answer to each.
func (s *socket) request(m message, each func(body []byte)) error {
	s.seal(m)
	return s.exchange(m, func(kind uint16, sequence uint32, body []byte) error {
		if (kind == unix.RTM_NEWROUTE || kind == unix.RTM_NEWNEXTHOP || kind == unix.RTM_NEWRULE) && sequence == s.sequence {
			each(body)
		} else if sequence == s.sequence {
			return answer(kind, body)
		}
		return nil
	})
}

// exchange sends messages, and reads until the last has been answered. It
// returns what each made of that answer.
func (s *socket) exchange(m message, each func(kind uint16, sequence uint32, body []byte) error) error {
	if err := unix.Sendto(s.fd, m, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	for {
		n, err := unix.Read(s.fd, s.in)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		var answered bool
		var result error
		err = eachMessage(s.in[:n], func(kind uint16, sequence uint32, body []byte) bool {
			result = each(kind, sequence, body)
			answered = sequence == s.sequence && (kind == unix.NLMSG_ERROR || kind == unix.NLMSG_DONE)
			return !answered
		})
		if err != nil || answered {
			return cmp.Or(err, result)
		}
	}
}

// eachMessage visits the messages in a datagram, until visit returns false.
func eachMessage(data []byte, visit func(kind uint16, sequence uint32, body []byte) bool) error {
	for len(data) >= unix.NLMSG_HDRLEN {
		length := int(native.Uint32(data))
		if length < unix.NLMSG_HDRLEN || length > len(data) {
			return errors.New("a netlink message is cut short")
		}
		if !visit(native.Uint16(data[4:]), native.Uint32(data[8:]), data[unix.NLMSG_HDRLEN:length]) {
			break
		}
		data = data[min((length+3)&^3, len(data)):]
	}
	return nil
}

// answer returns the error in an acknowledgement, with the kernel's own words.
func answer(kind uint16, body []byte) error {
	if len(body) < 4 || native.Uint32(body) == 0 {
		return nil
	}
	errno := unix.Errno(-int32(native.Uint32(body)))
	if kind == unix.NLMSG_ERROR && len(body) >= unix.SizeofNlMsgerr {
		for kind, text := range attrs(body[unix.SizeofNlMsgerr:]) {
			if kind == unix.NLMSGERR_ATTR_MSG {
				return fmt.Errorf("%s (%w)", unix.ByteSliceToString(text), errno)
			}
		}
	}
	return errno
}

// A batch is small enough that its failures fit the socket's receive buffer,
// and its bytes the send buffer.
const (
	batchMessages = 128
	batchBytes    = 64 << 10
)

// write sends n messages, each appended by encode, and returns the failures by index.
func (s *socket) write(n int, encode func(m message, i int) (message, error)) map[int]error {
	failures := map[int]error{}
	var m message
	var sent []int
	last := 0
	for i := range n {
		if longer, err := encode(m, i); err != nil {
			failures[i] = err
		} else {
			last, m, sent = len(m), longer, append(sent, i)
			s.seal(m[last:])
		}
		if len(sent) == 0 || i < n-1 && len(sent) < batchMessages && len(m) < batchBytes {
			continue
		}
		native.PutUint16(m[last+6:], native.Uint16(m[last+6:])|unix.NLM_F_ACK)
		first := s.sequence - uint32(len(sent)) + 1
		err := s.exchange(m, func(kind uint16, sequence uint32, body []byte) error {
			if err := answer(kind, body); err != nil && sequence-first < uint32(len(sent)) {
				failures[sent[sequence-first]] = err
			}
			return nil
		})
		for k := 0; err != nil && k < len(sent); k++ {
			failures[sent[k]] = err
		}
		m, sent = m[:0], sent[:0]
	}
	return failures
}

// attrs yields the attributes in data.
func attrs(data []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(data) >= unix.SizeofRtAttr {
			length := int(native.Uint16(data))
			if length < unix.SizeofRtAttr || length > len(data) || !yield(native.Uint16(data[2:])&nl.NLA_TYPE_MASK, data[unix.SizeofRtAttr:length]) {
				return
			}
			data = data[min((length+3)&^3, len(data)):]
		}
	}
}
