package config

import (
	"bytes"
	"fmt"
)

// The TOML parser's memory grows with the square of a key's depth, its time with
// the square of a table's keys, and its stack with each bracket. These limits keep
// a small file from being costly. Real settings stay far below all of them.
const (
	// Each part of a key or of a table's header is one level of depth, and so is
	// each array or inline table around a value.
	maxDepth = 32
	// The bytes in one key or header, and the number of different ones in the file.
	maxKeyLength = 256
	maxKeys      = 10000
)

var (
	errTooDeep     = fmt.Errorf("keys and brackets nest more than %d levels deep here, which no setting does", maxDepth)
	errKeyTooLong  = fmt.Errorf("this key is longer than %d bytes, which no setting is", maxKeyLength)
	errTooManyKeys = fmt.Errorf("the file has more than %d different keys", maxKeys)
)

// checkLimits returns the first limit that the text exceeds, and where. It runs
// before the parser, and leaves every other fault to it.
func checkLimits(text []byte) (offset int, err error) {
	s := scanner{text: text, inKey: true, keys: map[string]bool{}}
	for ; s.at < len(text); s.at++ {
		if s.step(); s.depth > maxDepth {
			return s.at, errTooDeep
		}
		if s.err != nil {
			return s.at, s.err
		}
	}
	return 0, nil
}

// A scanner knows just enough TOML to tell keys from values.
type scanner struct {
	text []byte
	at   int
	err  error

	depth           int
	section         int       // the depth of the latest header
	open            []bracket // those not yet closed
	inKey, inHeader bool

	key  []byte // what has been read of a key, without spaces
	keys map[string]bool
}

type bracket struct {
	table bool // an inline table, not an array
	depth int  // just inside it
}

// step reads one character, or a whole string or comment.
func (s *scanner) step() {
	switch c := s.text[s.at]; {
	case c == '#':
		comment, _, _ := bytes.Cut(s.text[s.at:], []byte("\n"))
		s.at += len(comment) - 1
	case c == '\n' && len(s.open) == 0:
		s.depth, s.inKey, s.inHeader, s.key = s.section, true, false, s.key[:0]
	case c == ' ' || c == '\t' || c == '\r' || c == '\n':
	case c == '=' && s.inKey:
		s.depth++
		s.endKey()
	case c == '[' && s.inKey && len(s.open) == 0:
		s.depth, s.inHeader = 1, true
	case c == ']' && s.inHeader:
		s.section = s.depth
		s.endKey()
	case c == '[' || c == '{':
		s.depth, s.inKey = s.depth+1, c == '{'
		s.open = append(s.open, bracket{table: s.inKey, depth: s.depth})
	case (c == ']' || c == '}') && len(s.open) > 0:
		s.depth, s.inKey = s.open[len(s.open)-1].depth-1, false
		s.open = s.open[:len(s.open)-1]
	case c == ',' && len(s.open) > 0:
		innermost := s.open[len(s.open)-1]
		s.depth, s.inKey = innermost.depth, innermost.table
	default:
		s.content(c)
	}
}

// content reads a character or a string that is part of a key or of a value.
func (s *scanner) content(c byte) {
	start := s.at
	if c == '"' || c == '\'' {
		s.at += stringLength(s.text[s.at:]) - 1
	}
	if s.inKey {
		s.key = append(s.key, s.text[start:s.at+1]...)
		if c == '.' {
			s.depth++
		}
	}
}

func (s *scanner) endKey() {
	if len(s.key) > maxKeyLength {
		s.err = errKeyTooLong
	} else if s.keys[string(s.key)] = true; len(s.keys) > maxKeys {
		s.err = errTooManyKeys
	}
	s.key, s.inKey = s.key[:0], false
}

// stringLength returns the length, with its quotes, of the string that text starts with.
func stringLength(text []byte) int {
	quote, delimiter := text[0], text[:1]
	multiline := bytes.HasPrefix(text, []byte{quote, quote, quote})
	if multiline {
		delimiter = text[:3]
	}
	for at := len(delimiter); at < len(text); at++ {
		switch {
		case text[at] == '\\' && quote == '"':
			at++
		case text[at] == '\n' && !multiline: // it was never closed
			return at
		case bytes.HasPrefix(text[at:], delimiter):
			end := at + len(delimiter)
			for multiline && end < len(text) && text[end] == quote { // the string's own last characters may be quotes
				end++
			}
			return end
		}
	}
	return len(text)
}
