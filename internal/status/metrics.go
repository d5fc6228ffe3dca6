package status

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// NewReconcileTime returns the histogram that the loop reports its passes to.
func NewReconcileTime() prometheus.Histogram {
	return prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "epe_reconcile_duration_seconds", Help: "Time that a pass of the loop takes.",
		Buckets: prometheus.ExponentialBuckets(0.00025, 4, 9),
	})
}

// Monitoring serves /metrics and /healthz.
func Monitoring(agent Agent, reconcile prometheus.Histogram) http.Handler {
	registry := prometheus.NewRegistry()
	liveHeap := collectors.WithGoCollectorRuntimeMetrics(collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile("^/gc/heap/live:bytes$")})
	registry.MustRegister(collector{agent}, reconcile, collectors.NewGoCollector(liveHeap), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		if report, err := agent.Report(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else if len(report.Faults) > 0 {
			http.Error(w, strings.Join(report.Faults, "\n"), http.StatusServiceUnavailable)
		} else {
			_, _ = fmt.Fprintln(w, "ok")
		}
	})
	return mux
}

// A collector makes every series from one Report, so a series goes when its
// subject does.
type collector struct{ agent Agent }

// Describe describes nothing, which lets the series vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

type series func(value float64, labels ...string)

type scrape chan<- prometheus.Metric

func (out scrape) family(name, help string, labels ...string) series {
	desc, kind := prometheus.NewDesc("epe_"+name, help, labels, nil), prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	return func(value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
	}
}

func is(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	r, err := c.agent.Report(context.Background(), SIDs, Exits, Controllers, PolicyStates)
	if err != nil {
		metrics <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	out := scrape(metrics)
	out.family("faults", "Faults that keep the agent from doing its job, as /healthz lists them.")(float64(len(r.Faults)))
	out.family("warnings", "Warnings, as epe-agent show lists them.")(float64(len(r.Warnings)))
	if !r.FRRDisabled {
		out.family("frr_up", "Whether bgpd answers.")(is(r.FRRReachable))
	}
	out.family("store_ok", "Whether the label store's last write succeeded.")(is(r.StoreWritten))
	out.family("store_durable", "Whether the label store outlives a reboot.")(is(r.StoreDurable))
	out.family("counters_up", "Whether packets are being counted.")(is(r.Counting))
	out.family("label_range_size", "Labels in the range.")(float64(r.Range.Size()))
	out.family("label_range_used", "Labels in the range that are reserved, or held by other programs.")(float64(r.RangeUsed))
	out.family("conflicts", "SIDs whose label, pin or NLRI something else has.")(float64(r.Conflicts))
	out.family("repairs_total", "Routes and settings put back after someone else changed them.")(float64(r.Repairs))
	out.problems(r.Problems)
	out.sids(r.SIDs)
	out.exits(r.Peers)
	out.icmpErrors(r.ICMPErrors)
	out.controllers(r.Controllers)
	out.policies(r.Policies)
	out.probes(r.Policies)
	out.reflector(r.Reflector)
	if s := r.FRRSession; s != nil {
		out.family("frr_session_up", "Whether the session that brings bgpd's coloured routes is established.")(is(s.State == neighbor.Established))
		out.family("frr_routes_received", "Coloured routes that we have from bgpd.")(float64(s.Routes))
	}
}

func (out scrape) problems(problems []Problem) {
	counts, emit := map[problem.Kind]float64{problem.Traffic: 0}, out.family("problems", "Faults and warnings of each kind.", "kind")
	for _, p := range problems {
		counts[p.Kind]++
	}
	for kind, n := range counts {
		emit(n, string(kind))
	}
}

func (out scrape) sids(sids []SID) {
	names := []string{"label", "kind", "peer", "asn", "vrf"}
	packets := out.family("sid_packets_total", "Packets that arrived under the label.", names...)
	bytes := out.family("sid_bytes_total", "Bytes that arrived under the label, from the label to the end of the packet.", names...)
	dropped := out.family("sid_dropped_packets_total", "Packets that arrived under the label and could not be forwarded.",
		append(slices.Clip(names), "reason")...)
	state := out.family("sid_state", "1 for the state that the SID is in.", append(slices.Clip(names), "state")...)
	persistent := out.family("sid_persistent", "Whether the label outlives a reboot: the P flag.", names...)
	bandwidth := out.family("sid_bandwidth_bytes_per_second", "Capacity of the SID's links.", names...)
	for _, sid := range sids {
		if !sid.ID().IsSet() || sid.State == Reserved {
			continue
		}
		labels := []string{sid.ID().String(), string(sid.Kind), sid.Peer, "", sid.VRF}
		if sid.ASN != 0 {
			labels[3] = fmt.Sprint(sid.ASN)
		}
		if sid.Count != nil {
			packets(float64(sid.Count.Packets), labels...)
			bytes(float64(sid.Count.Bytes), labels...)
		}
		if d := sid.Drops; d != nil {
			dropped(float64(d.TooBig), append(labels, "too-big")...)
			dropped(float64(d.Expired), append(labels, "ttl-expired")...)
			if d.MaybeTooBig > 0 { // most SIDs can never have any
				dropped(float64(d.MaybeTooBig), append(labels, "maybe-too-big")...)
			}
		}
		for _, s := range []string{Primary, Drained, Backup, Down} {
			state(is(sid.State == s), append(labels, s)...)
		}
		if persistent(is(sid.Persistent), labels...); sid.Bandwidth > 0 {
			bandwidth(sid.Bandwidth/8, labels...)
		}
	}
}

func (out scrape) exits(exits []Peer) {
	emit := out.family("exit_answers", "Whether an exit with no session answers ARP or ND.", "peer", "asn", "vrf")
	for _, e := range exits {
		emit(is(e.State == epe.Answers), e.Neighbor, fmt.Sprint(e.ASN), e.VRF)
	}
}

func (out scrape) icmpErrors(totals *sr.ICMPErrors) {
	if totals == nil {
		return
	}
	emit := out.family("icmp_errors_total", "ICMP errors for labelled and SRv6 packets that were dropped, by how they left.", "result")
	emit(float64(totals.Routed), "routed")
	emit(float64(totals.LabelSwitched), "label-switched")
	emit(float64(totals.Failed), "failed")
}

func (out scrape) controllers(controllers []Controller) {
	for _, m := range []struct {
		name, help string
		value      func(Controller) int
	}{
		{"up", "Whether the session is established.", func(c Controller) int { return int(is(c.State == neighbor.Established)) }},
		{"establishments_total", "Times that the session came up.", func(c Controller) int { return c.Establishments }},
		{"nlris_sent", "NLRIs that the controller has from us.", func(c Controller) int { return c.Sent }},
		{"labeled_unicast_sent", "Labelled unicast routes among those NLRIs.", func(c Controller) int { return c.Labeled }},
		{"paths_received", "Candidate paths that we have from the controller.", func(c Controller) int { return c.Paths }},
		{"routes_received", "Coloured routes that we have from the controller.", func(c Controller) int { return c.Routes }},
		{"refused", "Announcements refused as over the limits, in this session.", func(c Controller) int { return c.Refused }},
		{"bad_updates_total", "Malformed UPDATEs that withdrew routes and left the session up.", func(c Controller) int { return c.BadUpdates }},
	} {
		emit := out.family("controller_"+m.name, m.help, "controller")
		for _, c := range controllers {
			emit(float64(m.value(c)), c.Name)
		}
	}
}

func (out scrape) policies(policies []Policy) {
	state := out.family("policy_state", "1 for the state that the policy is in.", "color", "endpoint", "state")
	valid := out.family("policy_valid_paths", "Valid candidate paths.", "color", "endpoint")
	prefixes := out.family("policy_steered_prefixes", "Prefixes steered into the policy.", "color", "endpoint")
	packets := out.family("policy_steered_packets_total", "IP packets steered into the policy.", "color", "endpoint")
	changes := out.family("policy_changes_total", "Changes of the policy's state, active path or next hops.", "color", "endpoint")
	for _, p := range policies {
		color, endpoint, paths := fmt.Sprint(p.Color), p.Endpoint.String(), 0.0
		for _, s := range []string{PolicyUp, PolicyDown, PolicyDropping, PolicyWaiting} {
			state(is(p.State == s), color, endpoint, s)
		}
		for _, path := range p.Paths {
			paths += is(path.Valid)
		}
		valid(paths, color, endpoint)
		prefixes(float64(p.Prefixes), color, endpoint)
		if changes(float64(p.Changes), color, endpoint); p.Packets != nil {
			packets(float64(*p.Packets), color, endpoint)
		}
	}
}
