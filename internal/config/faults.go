package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"epe-agent/internal/sr"
)

// maxFaults is the most faults that one error lists.
const maxFaults = 20

// A fault is what is wrong at one path. If that repeats something, clashesWith is the path of the first.
type fault struct{ path, message, clashesWith string }

// report returns the faults in the order of the text, each with its line and column.
func (f *file) report() error {
	if len(f.faults) == 0 {
		return nil
	}
	offsets := f.offsets()
	offset := func(path string) int {
		for path != "" {
			if at, ok := offsets[path]; ok {
				return at
			}
			path = parent(path)
		}
		return 0
	}
	place := func(path string) (line, column int) { return position(f.text, offset(path)) }
	slices.SortStableFunc(f.faults, func(a, b fault) int { return cmp.Compare(offset(a.path), offset(b.path)) })
	var errs []error
	for _, fault := range f.faults[:min(len(f.faults), maxFaults)] {
		if fault.clashesWith != "" {
			line, _ := place(fault.clashesWith)
			fault.message += fmt.Sprintf(" (%s, line %d)", fault.clashesWith, line)
		}
		line, column := place(fault.path)
		errs = append(errs, fmt.Errorf("%s:%d:%d: %s", f.path, line, column, sr.Printable(fault.path+": "+fault.message)))
	}
	if more := len(f.faults) - maxFaults; more > 0 {
		errs = append(errs, fmt.Errorf("and %d more", more))
	}
	return errors.Join(errs...)
}

// position returns the line and column of an offset in the text.
func position(text []byte, offset int) (line, column int) {
	before := text[:offset]
	return bytes.Count(before, []byte("\n")) + 1, len(before) - bytes.LastIndexByte(before, '\n')
}

func parent(path string) string         { return path[:max(strings.LastIndexAny(path, ".["), 0)] }
func child(path, key string) string     { return strings.TrimPrefix(path+"."+key, ".") }
func element(path string, n int) string { return fmt.Sprintf("%s[%d]", path, n) }

// offsets returns where in the text the path of each fault, such as
// set[1].members[2], is, and each path above it.
func (f *file) offsets() map[string]int {
	wanted := map[string]bool{"": true}
	for _, fault := range f.faults {
		for path := fault.path; !wanted[path]; path = parent(path) {
			wanted[path] = true
		}
		for path := fault.clashesWith; !wanted[path]; path = parent(path) {
			wanted[path] = true
		}
	}
	offsets, counts := map[string]int{}, map[string]int{}
	// descend follows the keys of a node, into the latest table of each array on the way.
	descend := func(path string, node *unstable.Node) string {
		for keys := node.Key(); keys.Next(); {
			path = child(path, string(keys.Node().Data))
			at := int(keys.Node().Raw.Offset)
			if _, seen := offsets[path]; !seen {
				offsets[path] = at
			}
			if node.Kind == unstable.ArrayTable && keys.IsLast() {
				counts[path]++
				offsets[element(path, counts[path])] = at
			}
			if n := counts[path]; n > 0 {
				path = element(path, n)
			}
		}
		return path
	}
	var walk func(path string, node *unstable.Node)
	walk = func(path string, node *unstable.Node) {
		if !wanted[path] {
			return
		}
		if node.Kind == unstable.KeyValue {
			walk(descend(path, node), node.Value())
			return
		}
		for n, children := 1, node.Children(); children.Next(); n++ {
			if item := children.Node(); node.Kind == unstable.InlineTable {
				walk(path, item)
			} else {
				if item.Raw.Length > 0 && wanted[element(path, n)] {
					offsets[element(path, n)] = int(item.Raw.Offset)
				}
				walk(element(path, n), item)
			}
		}
	}

	var parser unstable.Parser
	parser.Reset(f.text)
	for section := ""; parser.NextExpression(); {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			walk(section, node)
		} else {
			section = descend("", node)
		}
	}
	return offsets
}
