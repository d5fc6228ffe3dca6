package rib

import (
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// Covering returns the requests of all the prefixes that contain a target, ask to
// be steered and are not barred, the longest first.
func (r *RIB) Covering(target sr.Target) (requests []policy.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for d := range target.Covering(0) {
		if request := r.table.routes.choose(d); request.Asks() && !r.table.routes.barred[d].IsValid() {
			requests = append(requests, request)
		}
	}
	return requests
}
