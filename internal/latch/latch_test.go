package latch

import (
	"sync"
	"testing"
	"testing/synctest"
)

func TestOpenWakesEarlyAndLateWaiters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l Latch
		woken := false
		go func() {
			<-l.Opened()
			woken = true
		}()
		if synctest.Wait(); woken || l.IsOpen() {
			t.Fatal("the latch starts open")
		}
		l.Open()
		l.Open()
		if synctest.Wait(); !woken || !l.IsOpen() {
			t.Fatal("Open has not woken the waiter")
		}
		<-l.Opened()
	})
}

// A waiter that is left behind deadlocks the bubble, which fails the test.
func TestNoWaiterIsLostInARace(t *testing.T) {
	synctest.Test(t, func(*testing.T) {
		for range 2000 {
			var l Latch
			var group sync.WaitGroup
			group.Go(func() { <-l.Opened() })
			group.Go(l.Open)
			group.Go(func() { <-l.Opened() })
			group.Wait()
		}
	})
}
