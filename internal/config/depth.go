package config

import "bytes"

// maxDepth is how deeply the file may nest. Each part of a key or of a table's
// header is one level, and so is each array or inline table around a value.
// The deepest setting that the agent has needs well under half of it.
const maxDepth = 32

// tooDeep returns the offset at which the text first nests deeper than maxDepth.
//
// It runs before the TOML parser, whose memory grows with the square of a key's
// depth and whose stack grows with each bracket. So it knows only enough TOML to
// tell keys from values, and leaves every other fault to the parser.
func tooDeep(text []byte) (offset int, found bool) {
	type bracket struct {
		table bool // an inline table, not an array
		depth int  // just inside it
	}
	var (
		open     []bracket
		section  int // the depth of the latest header
		depth    int
		inKey    = true
		inHeader bool
	)
	for at := 0; at < len(text); at++ {
		switch c := text[at]; {
		case c == '"' || c == '\'':
			at += stringLength(text[at:]) - 1
		case c == '#':
			comment, _, _ := bytes.Cut(text[at:], []byte("\n"))
			at += len(comment) - 1
		case c == '\n' && len(open) == 0:
			depth, inKey, inHeader = section, true, false
		case c == '.' && inKey:
			depth++
		case c == '=' && inKey:
			depth, inKey = depth+1, false
		case c == '[' && inKey && len(open) == 0:
			depth, inHeader = 1, true
		case c == ']' && inHeader:
			section = depth
		case c == '[' || c == '{':
			depth, inKey = depth+1, c == '{'
			open = append(open, bracket{table: inKey, depth: depth})
		case (c == ']' || c == '}') && len(open) > 0:
			depth, inKey = open[len(open)-1].depth-1, false
			open = open[:len(open)-1]
		case c == ',' && len(open) > 0:
			depth, inKey = open[len(open)-1].depth, open[len(open)-1].table
		}
		if depth > maxDepth {
			return at, true
		}
	}
	return 0, false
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
