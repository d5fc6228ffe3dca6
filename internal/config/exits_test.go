package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestFaultsOfExitsAndLabeledUnicast(t *testing.T) {
	const exit, labeled = "[[exit]]\nasn = 7\n", "export = \"labeled-unicast\"\n"
	var tooMany strings.Builder
	for i := range maxExits + 9 {
		fmt.Fprintf(&tooMany, "%saddress = \"10.0.%d.%d\"\n", exit, i/250, 1+i%250)
	}
	for text, want := range map[string]string{
		exit:                                                "exit[1]: the key address is missing",
		"[[exit]]\naddress = \"10.0.0.2\"":                  "the key asn is missing",
		exit + `address = "10.0.0.0/24"`:                    "want the address of one next hop",
		exit + `address = "127.0.0.1"`:                      "want the address of one next hop",
		exit + `address = "2001:db8::2"`:                    "an IPv6 exit needs a router-id",
		exit + `address = "fe80::2"`:                        "a link-local exit needs an interface",
		exit + "address = \"fe80::2%a\"\ninterface = \"b\"": "its zone is not the exit's interface b",
		strings.Repeat(exit+"address = \"10.0.0.2\"\n", 2):  "the exit 10.0.0.2 appears twice",
		tooMany.String():                                    "at most 5000 exits",
		"[[peer]]\ndrain = \"yes\"":                         "want true or false",
		`next-hop = "192.0.2.1"`:                            `add "labeled-unicast" to export`,
		labeled + `next-hop = "fe80::1"`:                    "that other routers can reach",
		labeled + `next-hop = ["192.0.2.1", "192.0.2.2"]`:   "only one next hop of each family",
	} {
		if _, err := load(t, minimal+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestALinkLocalExitIsNamedAsFRRNamesItsNeighbor(t *testing.T) {
	for _, keys := range []string{`address = "FE80::2%e1"`, "address = \"fe80::2\"\ninterface = \"e1\""} {
		c, err := load(t, minimal+"[[exit]]\nasn = 7\nrouter-id = \"192.0.2.7\"\n"+keys)
		if err != nil || c.Rules.Exits[0].Neighbor() != "fe80::2%e1" {
			t.Errorf("%s gives %+v, %v", keys, c.Rules.Exits, err)
		}
	}
}
