package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/journal"

	"epe-agent/internal/sr"
)

// A lineHandler writes a sentence and then key=value pairs. For the journal it
// leaves out the time, and gives the level in the form that journald reads.
type lineHandler struct {
	out     io.Writer
	journal bool
	attrs   string
}

func newLogger(out io.Writer) *slog.Logger {
	toJournal, _ := journal.StderrIsJournalStream()
	return slog.New(lineHandler{out: out, journal: toJournal})
}

var priorities = map[slog.Level]journal.Priority{slog.LevelInfo: journal.PriInfo, slog.LevelWarn: journal.PriWarning, slog.LevelError: journal.PriErr}

func (lineHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (h lineHandler) WithGroup(string) slog.Handler { return h }

func (h lineHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, attr := range attrs {
		value := attr.Value.String()
		if value == "" || strings.ContainsAny(value, ` ="`) || value != sr.Printable(value) {
			value = strconv.Quote(value)
		}
		h.attrs += " " + attr.Key + "=" + value
	}
	return h
}

func (h lineHandler) Handle(_ context.Context, r slog.Record) error {
	r.Attrs(func(attr slog.Attr) bool {
		h = h.WithAttrs([]slog.Attr{attr}).(lineHandler)
		return true
	})
	lead := fmt.Sprintf("%s %-5s ", r.Time.Format(time.DateTime+".000"), r.Level)
	if h.journal {
		lead = fmt.Sprintf("<%d>", priorities[r.Level])
	}
	_, err := io.WriteString(h.out, lead+sr.Printable(r.Message)+h.attrs+"\n")
	return err
}
