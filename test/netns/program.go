package netns

import (
	"net"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"epe-agent/internal/sr"
)

// HasTCX reports whether the kernel is one on which the agent needs no tc filter.
func HasTCX() bool {
	_, err := link.QueryPrograms(link.QueryOptions{Target: sr.LoopbackIndex, Attach: ebpf.AttachTCXIngress})
	return err == nil
}

// TCXPrograms returns the programs at the ingress of a link in the thread's namespace.
func TCXPrograms(index int) (ids []ebpf.ProgramID) {
	if attached, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress}); err == nil {
		for _, program := range attached.Programs {
			ids = append(ids, program.ID)
		}
	}
	return ids
}

// CountingPrograms returns how often the counting program is attached to some links, in either way.
func (n *Node) CountingPrograms(links ...string) (count int) {
	n.Helper()
	for _, name := range links {
		count += strings.Count(n.Run("tc", "filter", "show", "dev", name, "ingress"), "epe-agent")
		n.Must(n.Do(func() error {
			device, err := net.InterfaceByName(name)
			if err == nil {
				count += len(TCXPrograms(device.Index))
			}
			return err
		}))
	}
	return count
}
