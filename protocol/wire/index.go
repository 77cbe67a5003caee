package wire

import "math"

// Limits on keyword index messages.
const (
	WordHashBytes    = 28
	MaxQueryBytes    = 1024
	MaxQueryWords    = 64
	MaxExtensions    = 32
	MaxExtensionSize = 32 // bytes
	MaxChain         = 12
	Gateways         = 16
	MaxPointMillis   = 3_600_000
)

func (m *Index) valid() bool {
	about := len(m.GetWord()) == WordHashBytes
	switch b := m.GetBody().(type) {
	case nil:
		return true
	case *Index_Reply:
		return validEntries(b.Reply.GetEntries()) && validKey(b.Reply.GetNext()) && b.Reply.GetTotal() <= MaxLoad
	case *Index_Answer:
		return validEntries(b.Answer.GetEntries()) && validKey(b.Answer.GetNext()) && b.Answer.GetTotal() <= MaxLoad && b.Answer.GetMatched() <= MaxLoad
	case *Index_Ask:
		return about && b.Ask.valid()
	case *Index_Follow:
		return about && validKey(b.Follow.GetFrom())
	case *Index_Replicate:
		return about && b.Replicate.GetHops() < MaxChain
	case *Index_Point:
		return about && b.Point.GetLifetimeMillis() <= MaxPointMillis
	}
	return about
}

func (m *Ask) valid() bool {
	q := m.GetQuestion()
	return m.GetOrigin().valid() && m.GetHops() <= MaxHops && m.GetGateway() < Gateways &&
		all(m.GetChain(), MaxChain, func(rate float32) bool { return within(rate, math.MaxFloat32) }) &&
		len(q.GetText()) <= MaxQueryBytes && validKey(q.GetFrom()) && q.GetLimit() <= MaxEntries && len(q.GetSkip()) <= MaxQueryWords &&
		all(q.GetExtensions(), MaxExtensions, func(e string) bool { return len(e) <= MaxExtensionSize })
}
