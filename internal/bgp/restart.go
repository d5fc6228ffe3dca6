package bgp

import (
	"net"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/rib"
)

func neighborRestart(capability *message.GracefulRestart) rib.Restart {
	if capability == nil {
		return rib.Restart{}
	}
	r := rib.Restart{Capable: true, Restarted: capability.Restarted, Time: capability.Time}
	for _, offered := range capability.Families {
		if f, ok := message.PolicyFamilies[offered.Family]; ok {
			r.Families = append(r.Families, f)
			if offered.Preserved {
				r.Preserved = append(r.Preserved, f)
			}
		}
	}
	return r
}

// yieldsToNewConnection reports whether a new connection from the neighbor means
// that it has restarted. Only one that lists a family in its capability can
// restart gracefully (RFC 4724 §5). With any other, the session that is up stays.
func (s *session) yieldsToNewConnection() bool {
	return s.restart != nil && len(s.restart.Families) > 0
}

// requeue leaves a connection for the next session, unless a newer one is waiting.
func (s *session) requeue(conn net.Conn) bool {
	select {
	case s.incoming <- conn:
		return true
	default:
		return false
	}
}

// refuse closes a connection that collides with a session that is up (RFC 4271 §6.8).
func refuse(conn net.Conn) {
	notify(conn, message.Notification{Code: wire.BGP_ERROR_CEASE, Subcode: wire.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION})
	_ = conn.Close()
}
