package sr

import "net/netip"

// A LabeledRoute is what BGP labelled unicast (RFC 8277) says of a host route.
type LabeledRoute struct {
	Label   Label
	NextHop netip.Addr // of the route's family
}

// LabeledRoutes are host routes by their addresses.
type LabeledRoutes map[netip.Addr]LabeledRoute
