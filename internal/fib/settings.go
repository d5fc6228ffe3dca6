package fib

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"epe-agent/internal/sr"
)

// LabelSpace is the setting that sizes the MPLS table.
const LabelSpace = "mpls/platform_labels"

// makeRoom raises platform_labels if a label needs it. To lower it would delete
// the routes above, whoever's they are.
func (f *FIB) makeRoom(needed, room sr.Label) error {
	if needed == 0 {
		return nil
	}
	size, err := f.kernel.Setting(LabelSpace)
	if errors.Is(err, fs.ErrNotExist) {
		return ErrNoMPLS
	}
	if err == nil && size <= int(needed) {
		err = f.kernel.Set(LabelSpace, int(max(needed, room))+1)
	}
	if err != nil {
		return fmt.Errorf("raising net.mpls.platform_labels: %w", err)
	}
	return nil
}

// InputSetting is the path of an interface's MPLS input switch.
func InputSetting(link string) string { return "mpls/conf/" + link + "/input" }

// InputIsOff reports whether a link is known to drop labelled packets.
func (f *FIB) InputIsOff(link string) bool {
	value, err := f.kernel.Setting(InputSetting(link))
	return err == nil && value == 0
}

// SwitchInput switches MPLS input on for some links, and off for those others
// that it was we who switched on. It takes and returns the list of those.
func (f *FIB) SwitchInput(on, byUs []string) ([]string, error) {
	var errs []error
	var still []string
	for _, link := range byUs {
		if slices.Contains(on, link) {
			still = append(still, link)
		} else if err := f.kernel.Set(InputSetting(link), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			still, errs = append(still, link), append(errs, fmt.Errorf("switching MPLS input off on %s: %w", link, err))
		}
	}
	for _, link := range on {
		value, err := f.kernel.Setting(InputSetting(link))
		if err == nil && value == 0 {
			if err = f.kernel.Set(InputSetting(link), 1); err == nil && !slices.Contains(still, link) {
				still = append(still, link)
			}
			if err == nil && slices.Contains(f.input, link) {
				f.repaired.Add(1)
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = ErrNoMPLS
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("switching MPLS input on for %s: %w", link, err))
		}
	}
	f.input = on
	return still, errors.Join(errs...)
}

// HasMPLS reports whether the kernel has MPLS routing, as far as is known.
func (f *FIB) HasMPLS() bool {
	_, err := f.kernel.Setting(LabelSpace)
	return !errors.Is(err, fs.ErrNotExist)
}
