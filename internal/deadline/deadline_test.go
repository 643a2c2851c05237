package deadline

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

type key struct{}

func TestEachCallGetsNearlyItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var source Source
		caller, leave := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
		leave()
		for i := range 300 {
			timeout := []time.Duration{time.Second, time.Second, 64 * time.Millisecond}[i%3]
			ctx, cancel := source.After(caller, timeout)
			child, cancelChild := context.WithCancel(ctx)
			started := time.Now()
			go func() {
				defer cancel()
				defer cancelChild()
				<-child.Done()
				if took := time.Since(started); took > timeout || took < timeout-timeout/64 {
					t.Errorf("call %d: a timeout of %v ended after %v", i, timeout, took)
				}
				if !errors.Is(child.Err(), context.DeadlineExceeded) || child.Value(key{}) != "kept" {
					t.Errorf("call %d: error %v, value %v", i, child.Err(), child.Value(key{}))
				}
			}()
			time.Sleep(time.Duration(i%7) * time.Millisecond)
		}
		time.Sleep(2 * time.Second)
	})
}

func TestOneCallsEndLeavesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var source Source
		first, cancelFirst := source.After(t.Context(), time.Second)
		second, cancelSecond := source.After(t.Context(), time.Second)
		defer cancelSecond()
		if cancelFirst(); first.Done() != second.Done() || second.Err() != nil {
			t.Errorf("shared: %v; the second call's error: %v", first.Done() == second.Done(), second.Err())
		}
	})
}
