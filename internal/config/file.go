package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"epe-agent/internal/sr"
)

const (
	maxFile   = 16 << 20
	maxFaults = 20
)

// ErrNothingToDo is the error of an empty file, which on a reload is more likely
// an accident than a wish.
var ErrNothingToDo = errors.New("there is nothing to do: add a [[controller]] with an address, a [[policy]], or a [[peer]] that pins a label")

// Load reads a file. With an error it still returns what it could read, so that
// a command can find the agent's socket while the file is being mended.
func Load(path string) (*Config, error) {
	data, err := readText(path, maxFile)
	if err != nil {
		return Default(), fmt.Errorf("reading the configuration: %w", err)
	}
	return Parse(path, bytes.ReplaceAll(data, []byte("\u00a0"), []byte(" "))) // as pasted from a web page
}

// readText reads a file in any encoding that an editor may have saved it in.
func readText(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than %d KiB", path, limit>>10)
	}
	from := unicode.UTF8BOM
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), len(data) > 1 && data[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), len(data) > 1 && data[0] == 0:
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case !utf8.Valid(data):
		from = charmap.Windows1252
	}
	data, err = from.NewDecoder().Bytes(data)
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))), err
}

// A file is a configuration being read, and the faults found in it so far.
type file struct {
	path   string
	text   []byte
	faults []fault
	// unique holds where each thing that may appear only once was first seen.
	unique map[any]string
}

type fault struct{ path, message, clashesWith string }

// Parse reads the text of the file at path.
func Parse(path string, text []byte) (*Config, error) {
	c, f := Default(), &file{path: path, text: text, unique: map[any]string{}}
	if at, err := checkLimits(text); err != nil {
		line, column := position(text, at)
		return c, fmt.Errorf("%s:%d:%d: %w", path, line, column, err)
	}
	document := map[string]any{}
	if err := toml.Unmarshal(text, &document); err != nil {
		message := sr.Printable(strings.TrimPrefix(err.Error(), "toml: "))
		if syntax := (*toml.DecodeError)(nil); errors.As(err, &syntax) {
			line, column := syntax.Position()
			return c, fmt.Errorf("%s:%d:%d: %s (the file is TOML: text and addresses go in straight quotes)", path, line, column, message)
		}
		return c, fmt.Errorf("%s: %s", path, message)
	}
	value{f, "", document}.table(c.read)
	if len(f.faults) == 0 && !c.hasWork() {
		return c, fmt.Errorf("%s: %w", path, ErrNothingToDo)
	}
	return c, f.report()
}

// hasWork reports whether the file asks for anything. An egress needs no
// controller if its labels are written into the headends' files.
func (c *Config) hasWork() bool {
	return len(c.Controllers)+len(c.Paths)+len(c.Rules.Peers)+len(c.Rules.Sets) > 0 || c.SBFD.Reflect
}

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
