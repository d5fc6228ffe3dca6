package status

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"epe-agent/internal/sr"
)

// An Agent is what the control socket gives access to: the daemon, or a Client.
type Agent interface {
	Report(ctx context.Context, parts ...Part) (*Report, error)
	Route(ctx context.Context, target sr.Target) (*Route, error)
	Reload(ctx context.Context) error
	Reset(ctx context.Context, controller string) error
	// Release frees a label or an SRv6 SID, and returns its former owner.
	Release(ctx context.Context, sid sr.SID) (string, error)
}

// Listen opens the control socket, for its owner alone.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	if conn, err := (&net.Dialer{}).DialContext(ctx, "unix", path); err == nil {
		return nil, errors.Join(fmt.Errorf("another epe-agent is answering on %s", path), conn.Close())
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(path) // left by a crash; if this fails, so does Listen
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, fmt.Errorf("making the control socket's folder: %w", err)
	}
	// Linux gives the file the mode that the socket has before it is bound.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	return config.Listen(ctx, "unix", path)
}

// Serve answers HTTP on a listener until ctx ends.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// Control is the control socket's handler.
func Control(agent Agent) http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, answer func(*http.Request) (any, error)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if result, err := answer(r); err != nil {
				http.Error(w, err.Error(), http.StatusConflict)
			} else {
				_ = json.NewEncoder(w).Encode(result) // it fails only if the client has gone
			}
		})
	}
	handle("GET /report", func(r *http.Request) (any, error) {
		var parts []Part
		for _, part := range r.URL.Query()["part"] {
			parts = append(parts, Part(part))
		}
		return agent.Report(r.Context(), parts...)
	})
	handle("GET /route", func(r *http.Request) (any, error) {
		address, err := netip.ParseAddr(r.FormValue("address"))
		if err != nil {
			return nil, err
		}
		return agent.Route(r.Context(), sr.Target{VRF: cmp.Or(r.FormValue("vrf"), sr.DefaultVRF), Address: address.Unmap().WithZone("")})
	})
	handle("POST /reload", func(r *http.Request) (any, error) { return true, agent.Reload(r.Context()) })
	handle("POST /reset", func(r *http.Request) (any, error) { return true, agent.Reset(r.Context(), r.FormValue("controller")) })
	handle("POST /release/{sid}", func(r *http.Request) (any, error) {
		sid, err := sr.ParseSID(r.PathValue("sid"))
		if err != nil {
			return nil, err
		}
		return agent.Release(r.Context(), sid)
	})
	return mux
}

// A Client is the Agent behind the control socket at this path.
type Client string

// ErrNotRunning means that nothing answers on the control socket.
var ErrNotRunning = errors.New("the agent is not running")

func (c Client) call(ctx context.Context, method, path string, result any) error {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return (&net.Dialer{}).DialContext(ctx, "unix", string(c))
		},
	}}
	request, err := http.NewRequestWithContext(ctx, method, "http://agent"+path, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w: nothing answers on %s", ErrNotRunning, string(c))
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is closed to this user: run the command with sudo", string(c))
	case err != nil:
		return fmt.Errorf("asking the agent on %s: %w", string(c), errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(response.Body)
		return errors.New(strings.TrimSpace(string(reason)))
	}
	return json.NewDecoder(response.Body).Decode(result)
}

// Report implements Agent.
func (c Client) Report(ctx context.Context, parts ...Part) (*Report, error) {
	query, report := url.Values{}, &Report{}
	for _, part := range parts {
		query.Add("part", string(part))
	}
	return report, c.call(ctx, http.MethodGet, "/report?"+query.Encode(), report)
}

// Route implements Agent.
func (c Client) Route(ctx context.Context, target sr.Target) (*Route, error) {
	query, route := url.Values{"address": {target.Address.String()}, "vrf": {target.VRF}}, &Route{}
	return route, c.call(ctx, http.MethodGet, "/route?"+query.Encode(), route)
}

// Reload implements Agent.
func (c Client) Reload(ctx context.Context) error {
	return c.call(ctx, http.MethodPost, "/reload", new(bool))
}

// Reset implements Agent.
func (c Client) Reset(ctx context.Context, controller string) error {
	return c.call(ctx, http.MethodPost, "/reset?"+url.Values{"controller": {controller}}.Encode(), new(bool))
}

// Release implements Agent.
func (c Client) Release(ctx context.Context, sid sr.SID) (owner string, err error) {
	err = c.call(ctx, http.MethodPost, "/release/"+sid.String(), &owner)
	return owner, err
}
