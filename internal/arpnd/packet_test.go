package arpnd

import (
	"fmt"
	"testing"

	"epe-agent/internal/bgp/message/messagetest"
)

// The packets follow the figures of RFC 826 and RFC 4861 §4.4. In the lab, Linux answers ours.
const (
	reply         = "0001 0800 06 04 0002 020000000002 0a000002 020000000001 0a000001"
	advertisement = "88 00 0000 60000000 20010db8 00000000 00000000 00000002"
)

func TestOnlyAReplyToUsIsAnAnswer(t *testing.T) {
	describe := func(m message, ok bool) string {
		if !ok {
			return "refused"
		}
		return fmt.Sprintf("%s %x %t", m.address, m.mac, m.answer)
	}
	arp := func(text string, toUs bool) string { return describe(decodeARP(messagetest.Bytes(text), 1, toUs)) }
	nd := func(text string, hopLimit int) string {
		return describe(decodeND(messagetest.Bytes(text), 1, hopLimit))
	}
	for i, test := range [][2]string{
		{arp(reply, true), "10.0.0.2 020000000002 true"},
		{arp(reply, false), "10.0.0.2 020000000002 false"},
		{arp(reply[:16]+"0001"+reply[20:], true), "10.0.0.2 020000000002 false"},
		{arp(reply[:len(reply)-2], true), "refused"},
		{arp("0020"+reply[4:], true), "refused"},
		{nd(advertisement, 255), "2001:db8::2 000000000000 true"},
		{nd(advertisement+"0e 01 000000000000 02 01 020000000002", 255), "2001:db8::2 020000000002 true"},
		{nd(advertisement[:11]+"20"+advertisement[13:], 255), "2001:db8::2 000000000000 false"},
		{nd(advertisement, 254), "refused"},
		{nd(advertisement+"02 00 020000000002", 255), "refused"},
		{nd(advertisement+"02 02 020000000002", 255), "refused"},
	} {
		if test[0] != test[1] {
			t.Errorf("packet %d is %q, want %q", i, test[0], test[1])
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(messagetest.Bytes(reply))
	f.Add(messagetest.Bytes(advertisement + "02 01 020000000002"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		arp, isARP := decodeARP(packet, 1, true)
		nd, isND := decodeND(packet, 1, onLinkHopLimit)
		if isARP && isND || isARP != arp.address.Is4() || isND != nd.address.Is6() {
			t.Errorf("%x is %+v and %+v", packet, arp, nd)
		}
	})
}
