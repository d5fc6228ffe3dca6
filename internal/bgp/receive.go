package bgp

import (
	"errors"
	"maps"
	"slices"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// maxLogged is the most kinds of bad UPDATE that one session logs: a flood of
// them must not flood the log.
const maxLogged = 20

// A receiver is the reading side of a session that is up.
type receiver struct {
	*session
	decoder message.Decoder // without the families that have been disabled
	logged  map[string]bool
}

// receive reads until the session ends.
func (s *session) receive() error {
	r := receiver{session: s, decoder: s.Decoder, logged: map[string]bool{}}
	r.decoder.Families = maps.Clone(s.Families)
	for {
		kind, body, err := s.read(s.holdTime)
		if err != nil {
			return err
		}
		switch kind {
		case wire.BGP_MSG_OPEN:
			return message.Errorf(wire.BGP_ERROR_FSM_ERROR, wire.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_ESTABLISHED_STATE, nil, "it sent a second OPEN")
		case wire.BGP_MSG_ROUTE_REFRESH:
			if family := message.DecodeRouteRefresh(body); family == wire.RF_LS && len(s.refresh) == 0 {
				s.refresh <- struct{}{}
			} else if isLabeled(family) && len(s.refreshLabeled) == 0 {
				s.refreshLabeled <- struct{}{}
			}
		case wire.BGP_MSG_UPDATE:
			if err := r.handleUpdate(body); err != nil {
				return err
			}
		}
	}
}

func (r *receiver) handleUpdate(update []byte) error {
	got, err := r.decoder.Decode(update)
	for r.disableFamily(err) {
		got, err = r.decoder.Decode(update) // what it says of other families still counts
	}
	if err != nil {
		return err
	}
	if got.Fault != "" {
		r.update(func(status *neighbor.Status) { status.BadUpdates++ })
		if r.firstTime(got.Fault) {
			r.log.Warn("treating an UPDATE as a withdrawal", "reason", got.Fault)
		}
	}
	if got.Loop != "" && r.firstTime(got.Loop) {
		r.log.Info("ignoring a route that has looped", "reason", got.Loop)
	}
	if r.config.AcceptPolicies {
		r.sink.Update(r.config.Name, got.Update)
		if f, ok := message.PolicyFamilies[got.EndOfRIB]; ok {
			r.sink.EndOfRIB(r.config.Name, f)
		}
	}
	return nil
}

// firstTime reports whether a reason is yet to be logged in this session.
func (r *receiver) firstTime(reason string) bool {
	if r.logged[reason] || len(r.logged) >= maxLogged {
		return false
	}
	r.logged[reason] = true
	return true
}

// disableFamily disables an SR Policy family whose NLRIs cannot be read, if the
// session also carries something other than SR Policies (RFC 9830 §5).
// It reports whether it did.
func (r *receiver) disableFamily(err error) bool {
	var bad *message.Error
	other := func(family wire.RouteFamily) bool { return !message.PolicyFamilies[family].Paths }
	if !errors.As(err, &bad) || other(bad.Family) || !slices.ContainsFunc(slices.Collect(maps.Keys(r.Families)), other) {
		return false
	}
	delete(r.decoder.Families, bad.Family)
	r.update(func(status *neighbor.Status) {
		status.BadUpdates++
		status.Disabled = "its policies of one family are dropped until it resets the session, after a " + bad.Reason
	})
	r.log.Error("dropping its policies of one family until it resets the session", "reason", bad.Reason)
	r.sink.Disable(r.config.Name, message.PolicyFamilies[bad.Family])
	return true
}
