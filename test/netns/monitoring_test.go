package netns

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/counters"
	"epe-agent/internal/status"
)

const localPolicy = `
[[policy]]
color = 1
endpoint = "192.0.2.5"
path = [{ segments = [{ type = "C", node = "192.0.2.5" }] }]
`

func TestCountersAreExact(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.C.Shell("tc qdisc add dev core ingress; tc filter add dev core ingress pref 1 protocol ip u32 match u32 0 0 flowid 1:1;" +
		"tc filter add dev core ingress pref 50 protocol mpls_uc u32 match u32 0 0 action ok")
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	net.C.Shell("ip -M route add 16003 dev lo")

	step(t, "another agent, in another namespace, has the same labels")
	net.A.FRR(BGP(1, "192.0.2.1"))
	other := net.A.Agent(fmt.Sprintf("[dataplane]\ncore-interfaces = [\"access\"]\n"+
		"[[policy]]\ncolor = 1\nendpoint = \"192.0.2.3\"\npath = [{ binding-sid = %d, segments = [3] }]\n", x.e)).Launch()
	other.Label("color 1 to 192.0.2.3")

	step(t, "a SID is counted once: alone, under explicit null, and under a node SID")
	net.Send(net.Labelled(x.e)).Expect("E/c")
	net.Send(net.Labelled(0, x.e)).Expect("E/c")
	net.Send(net.Labelled(NodeSID, x.e)).Expect("E/c")
	net.Send(net.Labelled(x.d, x.e)).Expect("D/c " + itoa(x.e))
	for _, c := range []struct {
		agent *Agent
		peer  string
		want  counters.Count
	}{
		{agent, PeerE, counters.Count{Packets: 600, Bytes: uint64(600 * (4 + PacketSize))}},
		{agent, PeerD, counters.Count{Packets: 200, Bytes: uint64(200 * (8 + PacketSize))}},
		{agent, PeerF, counters.Count{}},
		{other, "color 1 to 192.0.2.3", counters.Count{}},
	} {
		if got := c.agent.SID(c.peer, status.Primary).Count; got == nil || *got != c.want {
			t.Errorf("the count of %s is %+v, want %+v", c.peer, got, c.want)
		}
	}
	step(t, "the filter after ours saw every packet too")
	contains(t, net.C.Shell("tc -s filter show dev core ingress pref 50"), "800 pkt")

	step(t, "a multipoint GRE tunnel keeps its outer headers, and they are not counted")
	net.A.IP("link add tunnel up type gre local 10.0.0.1 remote 10.0.0.3")
	net.C.IP("link add tunnel up type gre local 10.0.0.3")
	agent.Reload(strings.Replace(EgressConfig, `["core"]`, `["core", "tunnel"]`, 1))
	tunnelled := net.Labelled(x.f1)
	tunnelled.From = net.A.Port("tunnel")
	net.Send(tunnelled).Expect("F/c1")
	if got, want := *agent.SID(LinkF1, status.Primary).Count, (counters.Count{Packets: 200, Bytes: uint64(200 * (4 + PacketSize))}); got != want {
		t.Errorf("the count is %+v, want %+v", got, want)
	}

	step(t, "without eBPF, forwarding goes on, and there are no counters instead of zeros")
	agent.Process.Stop(syscall.SIGTERM)
	agent.Rewrite(EgressConfig + "[counters]\npin-dir = \"/tmp/epe-agent\"\n")
	awaitExits(agent.Launch())
	net.Send(net.Labelled(x.e)).Expect("E/c")
	shown := agent.Show("show")
	contains(t, shown, "packets are not counted: /tmp/epe-agent is not on a BPF file system")
	decoded{shown, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics")}.lacks(t, "PACKETS", "epe_sid_packets_total")
}

func TestPrometheusAndTheDashboard(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	agent := net.C.Agent(EgressConfig + localPolicy).Launch()
	x := awaitExits(agent)
	net.C.Start("prometheus", "--log.level=warn", "--web.listen-address=127.0.0.1:9090", "--config.file", net.C.Write("prometheus.yml", `
global: {scrape_interval: 1s}
rule_files: [/lab/src/monitoring/alerts.yml]
scrape_configs: [{job_name: epe-agent, static_configs: [{targets: ["127.0.0.1:9986"]}]}]
`))
	stream := net.Stream(net.Labelled(x.e))
	query := func(expression string, series bool) {
		t.Helper()
		net.Until("Prometheus answers "+expression, func() error {
			out, err := net.C.Try("curl", "-s", "127.0.0.1:9090/api/v1/query", "--data-urlencode", "query="+expression)
			if err == nil && (!strings.Contains(out, `"success"`) || strings.Contains(out, `"value":`) != series) {
				err = fmt.Errorf("it says %s", out)
			}
			return err
		})
	}

	step(t, "every query of the dashboard has an answer")
	query(fmt.Sprintf(`rate(epe_sid_packets_total{label="%d", kind="peer-node", peer="%s"}[1m]) > 0`, x.e, PeerE), true)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, err := os.ReadFile("/lab/src/monitoring/dashboard.json")
	net.Must(err)
	net.Must(json.Unmarshal(text, &dashboard))
	if len(dashboard.Panels) == 0 {
		t.Fatal("the dashboard is empty")
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query(strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(target.Expr), true)
		}
	}

	step(t, "show --watch has rates and a bar")
	watch := net.C.Start("epe-agent", "--config", agent.Path, "show", "--watch")
	net.Until("it has drawn them", func() error {
		if out := watch.Log(); !regexp.MustCompile(PeerE + ` +3 +primary +[1-9]\d* +[0-9.]+k? +\.{10} +0%`).MatchString(out) {
			return fmt.Errorf("it shows %s", out)
		}
		return nil
	})
	decoded{watch.Log()}.lacks(t, "\x1b")
	query(fmt.Sprintf(`epe_sid_packets_total{label="%d"} == %d`, x.e, stream().Expect("E/c").Sent), true)

	step(t, "the metrics and the alert rules pass promtool, and use no name that the agent lacks")
	metrics := net.C.Shell("curl -s 127.0.0.1:9986/metrics | tee metrics; promtool check metrics <metrics; promtool test rules /lab/src/monitoring/alerts_test.yml")
	contains(t, metrics, strings.Fields(net.C.Shell("grep -oh 'epe_[a-z][a-z_]*' /lab/src/monitoring/alerts.yml /lab/src/docs/monitoring.md"))...)

	step(t, "series go when their subject goes")
	agent.Reload("[dataplane]\ncore-interfaces = [\"core\"]\nbackup-hold = 0\n[[controller]]\naddress = \"10.0.3.101\"\n")
	query(`{peer="as3"} or {controller="10.0.3.100"} or epe_policy_state`, false)
	query(`epe_controller_up{controller="10.0.3.101"} == 0`, true)
}
