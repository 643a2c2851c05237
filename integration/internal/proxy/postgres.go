package proxy

import (
	"bytes"
	"encoding/binary"
	"strings"
)

// Executions counts the statements containing text that have been sent for execution.
func (p *Proxy) Executions(text string) (n int) {
	p.locked(func() {
		for sql, count := range p.executed {
			if strings.Contains(sql, text) {
				n += count
			}
		}
	})
	return n
}

// LoseAnswerTo makes the next statement containing text reach the server, and
// its connection end in place of the answer.
func (p *Proxy) LoseAnswerTo(text string) { p.locked(func() { p.dropOn = text }) }

func (p *Proxy) record(l *link, sql string) {
	p.executed[sql]++
	if p.dropOn != "" && strings.Contains(sql, p.dropOn) {
		p.dropOn, l.doomed = "", true
	}
}

// wire follows what a client sends to PostgreSQL.
type wire struct {
	pending    []byte
	started    bool // past the first message, which has no type
	statements map[string]string
	bound      string
}

func (w *wire) read(data []byte, executed func(sql string)) {
	w.pending = append(w.pending, data...)
	for len(w.pending) >= 5 {
		kind, rest := w.pending[0], w.pending[1:]
		if !w.started {
			kind, rest = 0, w.pending
		}
		size := int(binary.BigEndian.Uint32(rest))
		if size < 4 || len(rest) < size {
			return
		}
		first, after, _ := bytes.Cut(rest[4:size], []byte{0})
		second, _, _ := bytes.Cut(after, []byte{0})
		switch kind {
		case 0:
			w.started, w.statements = true, map[string]string{}
		case 'Q':
			executed(string(first))
		case 'P':
			w.statements[string(first)] = string(second)
		case 'B':
			w.bound = w.statements[string(second)]
		case 'E':
			executed(w.bound)
		}
		w.pending = rest[size:]
	}
}
