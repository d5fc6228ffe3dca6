package bgp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"epe-agent/internal/neighbor"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"golang.org/x/sys/unix"
)

const (
	dialTimeout = 5 * time.Second
	// networkControl is DSCP CS6, with which routing protocols pass congestion.
	networkControl = 0xc0
)

func dial(ctx context.Context, c neighbor.Config) (net.Conn, error) {
	dialer := net.Dialer{
		Timeout: dialTimeout,
		Control: func(_, _ string, raw syscall.RawConn) error { return secure(raw, c, c.Hops) },
	}
	dialer.SetMultipathTCP(false)
	if c.Source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.Source, 0))
	}
	conn, err := dialer.DialContext(ctx, "tcp", c.Remote.String())
	if timeout := net.Error(nil); errors.As(err, &timeout) && timeout.Timeout() && (c.Password != "" || c.Hops != 0) {
		return nil, errors.New("no answer; a password or ttl-security that differs at the other end looks like this")
	}
	return conn, err
}

// secure sets a controller's TCP MD5 key (RFC 2385) and GTSM (RFC 5082).
func secure(raw syscall.RawConn, c neighbor.Config, hops uint8) (err error) {
	level, ttl, minTTL, class := unix.IPPROTO_IP, unix.IP_TTL, unix.IP_MINTTL, unix.IP_TOS
	if c.Remote.Addr().Is6() {
		level, ttl, minTTL, class = unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, unix.IPV6_MINHOPCOUNT, unix.IPV6_TCLASS
	}
	controlErr := raw.Control(func(fd uintptr) {
		err = errors.Join(
			unix.SetsockoptInt(int(fd), level, ttl, 255),
			unix.SetsockoptInt(int(fd), level, minTTL, (256-int(hops))%256),
			unix.SetsockoptInt(int(fd), level, class, networkControl),
			setKey(int(fd), c.Remote.Addr(), c.Password),
		)
	})
	return errors.Join(controlErr, err)
}

// setKey sets the key for a remote address, or removes it.
func setKey(fd int, remote netip.Addr, key neighbor.Secret) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(key))}
	copy(sig.Key[:], key)
	if address := unsafe.Pointer(&sig.Addr); remote.Is4() {
		*(*unix.RawSockaddrInet4)(address) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: remote.As4()}
	} else {
		*(*unix.RawSockaddrInet6)(address) = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: remote.As16()}
	}
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &sig); err != nil && key != "" {
		return fmt.Errorf("setting the TCP MD5 key: %w", err)
	}
	return nil
}

// Listeners are the sockets that passive peers share. The zero value is ready.
type Listeners struct {
	mu   sync.Mutex
	open map[netip.AddrPort]*listener
}

type listener struct {
	*net.TCPListener
	raw   syscall.RawConn
	peers []*Peer
}

// hops is the GTSM limit that lets all the listener's peers in. Each connection
// gets its peer's own when it is accepted.
func (l *listener) hops() (most uint8) {
	for _, p := range l.peers {
		if p.config.Hops == 0 {
			return 0
		}
		most = max(most, p.config.Hops)
	}
	return most
}

func (ls *Listeners) join(p *Peer) error {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	c := p.config
	if l := ls.open[c.Listen]; l != nil {
		if !slices.Contains(l.peers, p) {
			l.peers = append(l.peers, p)
		}
		return secure(l.raw, c, l.hops())
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return secure(raw, c, c.Hops) }}
	config.SetMultipathTCP(false) // on by default for listeners, and it has no MD5
	network := "tcp4"
	if c.Listen.Addr().Is6() {
		network = "tcp6"
	}
	socket, err := config.Listen(context.Background(), network, c.Listen.String())
	if errors.Is(err, unix.EADDRINUSE) && c.Listen.Port() == wire.BGP_PORT {
		return fmt.Errorf("%s is in use: bgpd takes that port on every address, unless it is started with --listenon", c.Listen)
	}
	if err != nil {
		return err
	}
	l := &listener{TCPListener: socket.(*net.TCPListener), peers: []*Peer{p}}
	if l.raw, err = l.SyscallConn(); err != nil {
		return errors.Join(err, l.Close())
	}
	if ls.open == nil {
		ls.open = map[netip.AddrPort]*listener{}
	}
	ls.open[c.Listen] = l
	go ls.accept(l)
	return nil
}

func (ls *Listeners) leave(p *Peer) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.open[p.config.Listen]
	if l == nil {
		return
	}
	if l.peers = slices.DeleteFunc(l.peers, func(o *Peer) bool { return o == p }); len(l.peers) == 0 {
		_ = l.Close()
		delete(ls.open, p.config.Listen)
	} else {
		_ = secure(l.raw, neighbor.Config{Remote: p.config.Remote}, l.hops()) // a key left behind lets nobody in
	}
	select {
	case conn := <-p.incoming:
		_ = conn.Close()
	default:
	}
}

func (ls *Listeners) accept(l *listener) {
	for {
		conn, err := l.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of descriptors, most likely
			time.Sleep(firstRetry)
		case !ls.deliver(l, conn):
			_ = conn.Close()
		}
	}
}

// deliver hands a connection to its peer. A stranger gets not one byte.
func (ls *Listeners) deliver(l *listener, conn *net.TCPConn) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	at := slices.IndexFunc(l.peers, func(p *Peer) bool { return p.config.Remote.Addr() == from })
	if at < 0 {
		return false
	}
	p := l.peers[at]
	// The key again too: the connection may be older than the listener's key.
	if raw, err := conn.SyscallConn(); err != nil || secure(raw, p.config, p.config.Hops) != nil {
		return false
	}
	select {
	case p.incoming <- conn:
		return true
	default:
		return false
	}
}
