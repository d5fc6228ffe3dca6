package netns

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const localPolicy = `
[[policy]]
color = 1
endpoint = "192.0.2.5"
path = [{ segments = [{ type = "C", node = "192.0.2.5" }] }]
`

// probedPolicy leads from C to a reflector on A.
const absentExit = `
[[exit]]
address = "198.51.100.250"
asn = 64511
`

const probedPolicy = `
[[policy]]
color = 2
endpoint = "192.0.2.1"
path = [{ segments = [16001] }]
[sbfd]
reflect = true
source = "10.0.0.3"
[[sbfd.probe]]
interval = "1s"
multiplier = 255
`

func TestPrometheusAndTheDashboard(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	agent := net.C.Agent("headend.frr-routes = true\n" + EgressConfig + localPolicy + probedPolicy + absentExit).Launch()
	x := awaitExits(agent)
	net.C.Shell("ip -M route add 16001 via inet 10.0.0.1 dev core")
	net.A.Agent(reflectorWithoutFRR + "[[controller]]\naddress = \"10.0.1.101\"\n").Launch()
	awaitProbes(agent, 2, "up")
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

	// Kernels before 6.9 do not count steered packets.
	absent := func(text string) bool {
		return strings.Contains(text, "epe_policy_steered_packets_total") && agent.Report().SteeredUncounted != ""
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
			query(strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(target.Expr), !absent(target.Expr))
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
	named := strings.Fields(net.C.Shell("grep -oh 'epe_[a-z][a-z_]*' /lab/src/monitoring/alerts.yml /lab/src/docs/monitoring.md"))
	contains(t, metrics, slices.DeleteFunc(named, absent)...)

	step(t, "series go when their subject goes")
	agent.Reload("[dataplane]\ncore-interfaces = [\"core\"]\nbackup-hold = 0\n[[controller]]\naddress = \"10.0.3.101\"\n")
	query(`{peer="as3"} or {controller="10.0.3.100"} or epe_policy_state`, false)
	query(`epe_controller_up{controller="10.0.3.101"} == 0`, true)
}
