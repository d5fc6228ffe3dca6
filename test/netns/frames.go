package netns

import (
	"encoding/binary"
)

// CaptureFrames is like Capture, but records one link, and labelled packets too.
func (n *Node) CaptureFrames(link string) (save func() string) {
	n.Helper()
	t := n.tap()
	const ethernet = 1
	file, _ := binary.Append(nil, binary.LittleEndian, []uint32{0xa1b2c3d4, 4<<16 | 2, 0, 0, 1 << 16, ethernet})
	return func() string {
		for from, packet := range t.packets {
			if t.name(from.Ifindex) == link {
				frame := append(binary.NativeEndian.AppendUint16(make([]byte, 12), from.Protocol), packet...)
				file, _ = binary.Append(file, binary.LittleEndian, []uint32{0, 0, uint32(len(frame)), uint32(len(frame))})
				file = append(file, frame...)
			}
		}
		return n.Write("frames.pcap", string(file))
	}
}
