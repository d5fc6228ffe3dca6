package rib

import (
	"maps"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

// groups keeps the prefixes of each group, and those that the kernel has yet to hear of.
type groups struct {
	members map[policy.Group]*prefixmap.Set
	listed  []policy.Group // the keys of members
	// relist means that a group has come or gone since listed was made.
	relist bool

	changed prefixmap.Set
	replays []policy.Group // groups whose prefixes all count as changed, in the order of their turns
	backlog prefixmap.Queue
	// replayNext has the groups and the changed prefixes take turns to fill the backlog.
	replayNext bool
}

func newGroups() groups { return groups{members: map[policy.Group]*prefixmap.Set{}} }

// move takes a prefix from one group to another. Either may be none.
func (g *groups) move(was, now policy.Request) {
	if was.Group == now.Group && was.YieldsToIGP == now.YieldsToIGP {
		return
	}
	g.changed.Set(now.Destination, true)
	if was.Group == now.Group {
		return
	}
	if members := g.members[was.Group]; members != nil {
		if members.Delete(was.Destination); members.Len() == 0 {
			delete(g.members, was.Group)
			g.relist = true
		}
	}
	if now.Asks() {
		members := g.members[now.Group]
		if members == nil {
			members = &prefixmap.Set{}
			g.members[now.Group], g.relist = members, true
		}
		members.Set(now.Destination, true)
	}
}

// list returns the groups, in order. The result is not changed afterwards.
func (g *groups) list() []policy.Group {
	if g.relist {
		g.listed, g.relist = slices.SortedFunc(maps.Keys(g.members), policy.Group.Compare), false
	}
	return g.listed
}

// next returns a prefix that has changed, if there is one.
func (g *groups) next() (sr.Destination, bool) {
	for g.backlog.Len() == 0 {
		g.replayNext = !g.replayNext
		switch {
		case len(g.replays) > 0 && (g.replayNext || g.changed.Len() == 0):
			if members := g.members[g.replays[0]]; members != nil {
				g.backlog = prefixmap.NewQueue(members)
			}
			g.replays = g.replays[1:]
		case g.changed.Len() > 0:
			g.backlog, g.changed = prefixmap.NewQueue(&g.changed), prefixmap.Set{}
		default:
			g.replays = nil
			return sr.Destination{}, false
		}
	}
	return g.backlog.Pop(), true
}
