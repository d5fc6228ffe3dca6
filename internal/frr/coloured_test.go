package frr

import (
	"strings"
	"testing"
)

func TestOnlyTheMissingLinesAreGiven(t *testing.T) {
	const config = `!
router bgp 65000 vrf red
 neighbor ::1 passive
exit
!
router bgp 65000
 neighbor LOCAL peer-group
 neighbor LOCAL remote-as 65000
 neighbor ::1 peer-group LOCAL
 neighbor ::1 update-source lo
 !
 address-family ipv4 unicast
  neighbor LOCAL route-reflector-client
  neighbor ::1 route-map MINE out
  neighbor ::1 route-map EPE-IN in
 exit-address-family
exit
!
route-map EPE-IN deny 10
exit
`
	const want = `bgp extcommunity-list expanded EPE-COLOR permit (Color:|UNK:3,)
route-map EPE-OUT permit 10
 match extcommunity EPE-COLOR
exit
router bgp 65000
 neighbor ::1 passive
 address-family ipv6 unicast
  neighbor ::1 activate
  neighbor ::1 route-reflector-client
  neighbor ::1 route-map EPE-OUT out
  neighbor ::1 route-map EPE-IN in
 exit-address-family
exit`
	s, err := parseLocalSession(strings.NewReader(config))
	if got := strings.Join(s.missing(), "\n"); err != nil || got != want {
		t.Errorf("got %v and\n%s", err, got)
	}
}
