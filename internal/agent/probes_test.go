package agent

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// probedConfig has the model's lists probed. Their last labels are the far exits.
const probedConfig = "\nsbfd = { reflect = true, probe = [{ exit = true }] }"

// probes are the world's S-BFD: an initiator whose verdicts come one pass at a
// time and in any order, and a record of what the reflector answers.
type probes struct {
	deadExits  map[sr.Label]bool // beyond igpLabel
	unsent     bool              // no probe can be sent
	running    []policy.Probe
	verdicts   map[policy.ProbeKey]policy.ProbeVerdict
	reflection *policy.Reflection
}

func (p *probes) restart() *probes {
	p.running, p.verdicts, p.reflection = nil, map[policy.ProbeKey]policy.ProbeVerdict{}, nil
	return p
}

func (p *probes) Probe(probes []policy.Probe) error {
	before := p.verdicts
	p.running, p.verdicts = probes, map[policy.ProbeKey]policy.ProbeVerdict{}
	for _, probe := range probes {
		if verdict := before[probe.ProbeKey]; !probe.Paused || !verdict.State.Alive() {
			p.verdicts[probe.ProbeKey] = verdict
		}
	}
	return nil
}

func (p *probes) Verdicts() map[policy.ProbeKey]policy.ProbeVerdict {
	if p.unsent {
		return nil
	}
	return maps.Clone(p.verdicts)
}

func (p *probes) Reflect(r *policy.Reflection) error {
	p.reflection = r
	return nil
}

// hearOneProbe brings one verdict up to date, and reports whether any was behind.
func (w *world) hearOneProbe() bool {
	truth := func(probe policy.Probe) policy.Liveness {
		if probe.Labels == sr.NewStack(igpLabel) && w.probes.deadExits[sr.Label(probe.Discriminator)] {
			return policy.ProbeDown
		}
		return policy.ProbeUp
	}
	behind := slices.DeleteFunc(slices.Clone(w.probes.running), func(probe policy.Probe) bool {
		return probe.Paused || w.probes.verdicts[probe.ProbeKey].State == truth(probe)
	})
	if len(behind) == 0 {
		return false
	}
	probe := pick(w, behind...)
	w.probes.verdicts[probe.ProbeKey] = policy.ProbeVerdict{State: truth(probe)}
	return true
}

func flapFarExit(w *world) any {
	exit := pick[sr.Label](w, 7001, 7002, 7003)
	if w.probes.deadExits == nil {
		w.probes.deadExits = map[sr.Label]bool{}
	}
	w.probes.deadExits[exit] = !w.probes.deadExits[exit]
	return fmt.Sprint("the far exit ", exit, " is dead: ", w.probes.deadExits[exit])
}

// checkProbes checks, at rest, that nothing is sent to a far exit whose probe has
// failed, and that the reflector answers for no label that has lost its exit.
func (w *world) checkProbes() {
	if (w.probes.reflection != nil) != w.config.SBFD.Reflect {
		w.violated("the reflector has %+v", w.probes.reflection)
	}
	forwarding := w.kernel.steering()
	for label, entry := range w.kernel.labels {
		if entry.Protocol == fib.Protocol && !w.loop.last.Plan.ByLabel[label].Keep {
			forwarding += fmt.Sprintln(entry.Hops)
		}
	}
	for _, probe := range w.probes.running {
		dead := regexp.MustCompile(fmt.Sprintf(`push %s/%d[^/]`, probe.Labels, probe.Discriminator))
		if w.probes.verdicts[probe.ProbeKey].State == policy.ProbeDown && !probe.Paused && !w.skipped && dead.MatchString(forwarding) {
			w.violated("the probe %s to %d is down, and the kernel has\n%s", probe.Labels, probe.Discriminator, forwarding)
		}
	}
	if w.probes.reflection == nil {
		return
	}
	for link := range w.probes.reflection.Links {
		if w.kernel.settings[fib.InputSetting(link)] == 0 {
			w.violated("the reflector answers on %s, which drops labelled packets", link)
		}
	}
	advertised := map[uint32]bool{policy.DiscriminatorOf(w.heard.ID): true}
	for nlri, attribute := range w.table {
		for _, value := range fields(attribute) {
			if nlri[1] != 5 {
				advertised[number(value[4:])] = true
			}
		}
	}
	if !maps.Equal(advertised, w.probes.reflection.Discriminators) {
		w.violated("the reflector answers for %v, and the controller has %v", w.probes.reflection.Discriminators, advertised)
	}
}
