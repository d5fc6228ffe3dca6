// Package show writes reports for people: tables that fit 100 columns, in
// colour only if asked.
package show

import (
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"epe-agent/internal/status"
)

// Width is the most columns that a line takes.
const Width = 100

// A Screen is where a report is written.
type Screen struct {
	Out   io.Writer
	Color bool
}

func (s Screen) printf(format string, args ...any) { _, _ = fmt.Fprintf(s.Out, format, args...) }

const red, green, yellow, bold = "31", "32", "33", "1"

var colors = map[string]string{
	status.Primary: green, status.PolicyUp: green, status.Steered: green, "Established": green, "answers": green, "ok": green,
	status.Drained: yellow, status.Backup: yellow, status.PolicyWaiting: yellow, "restarting": yellow, "warning": yellow,
	status.Down: red, status.PolicyDropping: red, status.Dropped: red, "silent": red, "fault": red,
}

func (s Screen) paint(color, text string) string {
	if !s.Color || color == "" {
		return text
	}
	return "\x1b[" + color + "m" + text + "\x1b[0m"
}

func width(text string) int { return utf8.RuneCountInString(text) }

// Paragraph writes text after a lead, folding it under itself.
func (s Screen) Paragraph(lead, text string) {
	key := strings.Trim(lead, " :")
	s.printf("%s", strings.Replace(lead, key, s.paint(colors[key], key), 1))
	column := width(lead)
	for i, word := range strings.Split(text, " ") {
		if i > 0 && column+1+width(word) > Width {
			column = width(lead)
			s.printf("\n%*s", column, "")
		} else if i > 0 {
			word = " " + word
		}
		s.printf("%s", word)
		column += width(word)
	}
	s.printf("\n")
}

// A table has rows, each with notes on lines of their own below it.
type table struct {
	// A heading that starts with > is of a column of numbers.
	headings []string
	rows     [][]string
	notes    [][]string
}

func (t *table) row(cells ...string) { t.rows, t.notes = append(t.rows, cells), append(t.notes, nil) }

func (t *table) note(text string) {
	if last := len(t.notes) - 1; text != "" {
		t.notes[last] = append(t.notes[last], text)
	}
}

const gap = 2

// write leaves out columns that are empty, and folds the widest column's cells
// if the table would be too wide: an address is never cut short.
func (s Screen) write(t *table) {
	widths, total, widest := make([]int, len(t.headings)), -gap, 0
	for i, heading := range t.headings {
		for _, row := range t.rows {
			widths[i] = max(widths[i], width(row[i]))
		}
		if widths[i] > 0 {
			widths[i] = max(widths[i], width(strings.TrimPrefix(heading, ">")))
			total += widths[i] + gap
		}
		if widths[i] > widths[widest] {
			widest = i
		}
	}
	widths[widest] = max(widths[widest]-max(total-Width, 0), 8)

	line := func(cells []string, heading bool) {
		var b strings.Builder
		column := 0
		for i, cell := range cells {
			if widths[i] == 0 {
				continue
			}
			color := colors[cell]
			if heading {
				cell, color = strings.TrimPrefix(cell, ">"), bold
			}
			pad := widths[i] - width(cell)
			switch column += widths[i] + gap; {
			case pad < 0: // the rest of the row goes on the next line
				fmt.Fprintf(&b, "%s\n%*s", cell, column, "")
			case strings.HasPrefix(t.headings[i], ">"):
				fmt.Fprintf(&b, "%*s%s%*s", pad, "", s.paint(color, cell), gap, "")
			default:
				fmt.Fprintf(&b, "%s%*s", s.paint(color, cell), pad+gap, "")
			}
		}
		s.printf("%s\n", strings.TrimRight(b.String(), " \n"))
	}
	line(t.headings, true)
	for i, row := range t.rows {
		line(row, false)
		for _, note := range t.notes[i] {
			s.Paragraph("       ", note)
		}
	}
}

// Problems writes a report's faults and warnings.
func (s Screen) Problems(r *status.Report) {
	if len(r.Faults)+len(r.Warnings) > 0 {
		s.printf("\n")
	}
	for _, fault := range r.Faults {
		s.Paragraph("fault: ", fault)
	}
	for _, warning := range r.Warnings {
		s.Paragraph("warning: ", warning)
	}
}

// text is a number, or nothing for zero.
func text[T ~uint32 | ~int](n T) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// scaled writes a number in at most six characters. From exactBelow up, it is rounded and has an SI prefix.
func scaled(n float64, exactBelow float64) string {
	if n < exactBelow {
		return fmt.Sprintf("%.0f", n)
	}
	units := "kMGTPE"
	for n /= 1000; n >= 999.95 && len(units) > 1; units = units[1:] {
		n /= 1000
	}
	return fmt.Sprintf("%.1f%c", n, units[0])
}

func join[T any](items []T, separator string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, separator)
}

// since is the time from then to now, in whole seconds.
func since(then, now time.Time) string { return now.Sub(then).Round(time.Second).String() }
