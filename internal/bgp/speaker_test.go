package bgp

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// The flags and the 30 seconds that start our graceful restart capability.
var withR, withoutR = unhex("801e 4004 47"), unhex("001e 4004 47")

func TestOnlyTheFirstSessionsOfARestartedAgentHaveTheRBit(t *testing.T) {
	c, config := listen(t)
	speaker := &Speaker{Sink: c, Log: slog.New(slog.DiscardHandler)}
	defer speaker.Stop()
	expect := func(when string, want []byte) {
		t.Helper()
		if open := c.establish(openBody("0001", "005a", linkState)); !bytes.Contains(open, want) {
			t.Errorf("%s, the OPEN %x lacks %x", when, open, want)
		}
		c.event("up")
	}
	speaker.Publish(nil, true) // FRR has yet to give our AS
	speaker.Publish(map[neighbor.Config]*Table{config: {}}, true)
	expect("after a restart", withR)

	_ = c.conn.Close()
	c.event("down")
	expect("after a lost connection", withoutR)

	config.HoldTime = time.Minute
	speaker.Publish(map[neighbor.Config]*Table{config: {}}, true)
	c.event("down")
	expect("after a reload", withoutR)
}

func TestAControllerThatAReloadAddsGetsNoRBit(t *testing.T) {
	c, config := listen(t)
	speaker := &Speaker{Sink: c, Log: slog.New(slog.DiscardHandler)}
	defer speaker.Stop()
	speaker.Publish(map[neighbor.Config]*Table{}, true)
	speaker.Publish(map[neighbor.Config]*Table{config: {}}, true)
	if open := c.accept(); !bytes.Contains(open, withoutR) {
		t.Errorf("the OPEN %x lacks %x", open, withoutR)
	}
}

func TestShutdownSendsItsReason(t *testing.T) {
	c, config := listen(t)
	speaker := &Speaker{Sink: c, Log: slog.New(slog.DiscardHandler)}
	speaker.Publish(map[neighbor.Config]*Table{config: {}}, false)
	c.establish(openBody("0001", "005a", linkState, policies))
	c.event("up")
	speaker.Shutdown("bye")
	if err := c.end(); !errors.Is(err, message.Notification{Code: 6, Subcode: 2, Data: "\x03bye"}) {
		t.Errorf("the session ends with %v", err)
	}
}

func TestAResetSendsItsNotificationAndDialsAgain(t *testing.T) {
	c, config := listen(t)
	speaker := &Speaker{Sink: c, Log: slog.New(slog.DiscardHandler)}
	defer speaker.Stop()
	speaker.Publish(map[neighbor.Config]*Table{config: {}}, false)
	c.establish(openBody("0001", "005a", linkState))
	c.event("up")
	if err := speaker.Reset("nobody"); err == nil || !strings.Contains(err.Error(), config.Name) {
		t.Errorf("resetting an unknown controller gives %v", err)
	}
	if err := speaker.Reset(config.Name); err != nil {
		t.Fatal(err)
	}
	if sent, _ := io.ReadAll(c.conn); !bytes.HasSuffix(sent, unhex("0015 03 0604")) { // Cease, Administrative Reset
		t.Errorf("the session ended with %x", sent)
	}
	c.event("down")
	c.establish(openBody("0001", "005a", linkState))
	c.event("up")
}
