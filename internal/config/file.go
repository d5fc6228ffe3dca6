package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"epe-agent/internal/sr"
)

const maxFile = 16 << 20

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
