package netns

import (
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/sr"
)

type field struct {
	Name     string  `xml:"name,attr"`
	Show     string  `xml:"show,attr"`
	Text     string  `xml:"showname,attr"`
	Fields   []field `xml:"field"`
	Protocol []field `xml:"proto"`
	Packets  []field `xml:"packet"`
}

func (f field) flatten(words []string) []string {
	if f.Name == "_ws.expert" && strings.Contains(f.Text, "Undefined node Descriptor Sub-TLV type (517)") {
		return append(words, "type=517") // tshark 4.0 does not know the member AS
	}
	if short, ok := strings.CutPrefix(f.Name, "bgp."); ok && f.Show != "" {
		words = append(words, strings.TrimPrefix(short, "ls.")+"="+f.Show)
	} else if strings.HasPrefix(f.Name, "_ws.") {
		words = append(words, "complaint="+f.Show)
	}
	for _, child := range f.Fields {
		words = child.flatten(words)
	}
	return words
}

// A decoded is BGP UPDATEs as tshark reads them: each one "name=value" words.
type decoded []string

const endOfRIB = "type_code=15 update.path_attribute.length=3 update.path_attribute.mp_unreach_nlri.afi=16388"

// awaitBytes waits until a capture holds these bytes, and returns its path.
func awaitBytes(n *Node, capture func() string, want string) (path string) {
	n.Helper()
	n.Until(fmt.Sprintf("% x has been sent", want), func() error {
		path = capture()
		if data, err := os.ReadFile(path); err != nil || !strings.Contains(string(data), want) {
			return errors.Join(errors.New("it is not in the capture"), err)
		}
		return nil
	})
	return path
}

func tshark(t *testing.T, n *Node, capture, filter string) (updates decoded) {
	t.Helper()
	var document field
	n.Must(xml.Unmarshal([]byte(n.Run("tshark", "-n", "-r", capture, "-d", "tcp.port==1790,bgp", "-T", "pdml", "-J", "bgp _ws.malformed",
		"-Y", "bgp.type == 2 && "+filter)), &document))
	for _, packet := range document.Packets {
		for _, protocol := range packet.Protocol {
			update := " " + strings.Join(protocol.flatten(nil), " ") + " "
			// tshark 4.0 looks for an NLRI in the End-of-RIB of BGP-LS, which has none.
			afterEndOfRIB := len(updates) > 0 && strings.Contains(updates[len(updates)-1], endOfRIB) && protocol.Name != "bgp"
			if strings.Contains(update, "complaint=") && !afterEndOfRIB {
				t.Fatalf("tshark finds fault with an UPDATE:%s\nafter:%s", update, updates[max(len(updates)-1, 0):])
			}
			if protocol.Name == "bgp" {
				updates = append(updates, update)
			}
		}
	}
	return updates
}

// with returns the UPDATEs that have all these words, in this order.
func (d decoded) with(words ...string) decoded {
	return slices.DeleteFunc(slices.Clone(d), func(update string) bool {
		for _, word := range words {
			_, rest, found := strings.Cut(update, " "+word+" ")
			if update = " " + rest; !found {
				return true
			}
		}
		return false
	})
}

func (d decoded) expect(t *testing.T, words ...string) decoded {
	t.Helper()
	found := d.with(words...)
	if len(found) == 0 {
		t.Fatalf("no UPDATE has %q among:\n%s", words, strings.Join(d, "\n"))
	}
	return found
}

func (d decoded) lacks(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		if all := strings.Join(d, "\n"); strings.Contains(all, name) {
			t.Fatalf("%q should not be in:\n%s", name, all)
		}
	}
}

// word returns an UPDATE's first word of that name, with its value.
func word(update, name string) string {
	_, rest, _ := strings.Cut(update, " "+name+"=")
	return name + "=" + strings.Fields(rest)[0]
}

func itoa(label sr.Label) string { return fmt.Sprint(label) }
