package frr

import (
	"fmt"
	"strings"
	"testing"
)

func TestSRv6InTheRunningConfiguration(t *testing.T) {
	var s SRv6
	s.parse(strings.NewReader(`router isis core
 is-type level-1
 redistribute ipv4 kernel level-1
 segment-routing prefix 2001:db8::1/128 index 1
exit
!
router ospf6
 redistribute static
exit
router isis red vrf red
exit
segment-routing
 srv6
  encapsulation
   source-address 2001:db8::1
  locators
   locator main
    prefix fc00:1::/48 block-len 32 node-len 16 func-bits 16
   exit
  exit
 exit
exit
`))
	const want = "{[fc00:1::/48] 2001:db8::1 [{router isis core redistribute ipv6 kernel level-1 false} {router ospf6 redistribute kernel true}]}"
	if got := fmt.Sprint(s); got != want {
		t.Errorf("got %s", got)
	}
}
