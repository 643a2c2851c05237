package redisstore

import "github.com/redis/go-redis/v9"

// Every script answers with an array of strings.

// A replica that is promoted, or a server restarted from a snapshot, may have
// missed invalidations. Either gets a new replication id, so a version starts
// with that id and counts only under it.
const serverID = `
local info = redis.pcall('INFO', 'replication')
local server = type(info) == 'string' and string.match(info, 'master_replid:(%x%x%x%x%x%x%x%x%x%x)') or '-'
`

const currentSequence = `
local function sequence(key, first)
  local n = redis.pcall('GET', key)
  if type(n) == 'string' and #n <= 16 and string.match(n, '^[1-9]%d*$') then return n end
  redis.call('SET', key, first, 'PX', 3600000)
  return first
end
`

const now = `
local function now()
  local t = redis.call('TIME')
  return t[1] * 1000 + math.floor(t[2] / 1000)
end
`

// fetchScript gets or makes versions, and reads an entry.
//
//	KEYS   [sequence, version...] [entry]
//	ARGV   the number of keys before the entry, a new token, a first sequence,
//	       the life of a new version in ms, the largest value to include
//	reply  [sequence, version...] [the entry's version, age in ms, size, value]
var fetchScript = redis.NewScript(serverID + currentSequence + now + `
local count, fresh, lease = tonumber(ARGV[1]), server .. ARGV[2], ARGV[4]
local function current(version)
  return type(version) == 'string' and #version == #fresh and string.sub(version, 1, #server) == server
end
local reply = {}
if count > 0 then reply[1] = sequence(KEYS[1], ARGV[3]) end
for i = 2, count do
  reply[i] = redis.pcall('GET', KEYS[i])
  if not current(reply[i]) then
    redis.call('SET', KEYS[i], fresh, 'PX', lease)
    reply[i] = fresh
  end
end
local entry = KEYS[count + 1]
if not entry then return reply end

local fields = redis.pcall('HMGET', entry, 'g', 'at', 'server')
local version, at, size, value = fields[1], tonumber(fields[2]), -1, ''
if fields.err or fields[3] ~= server then
  redis.call('DEL', entry)
  version, at = nil, nil
  if fields.err then size = 0 end
end
if not current(version) then
  version = fresh
  redis.call('HSET', entry, 'g', version, 'server', server)
  if redis.call('PTTL', entry) < 0 then redis.call('PEXPIRE', entry, lease) end
end
if at and ARGV[5] ~= '0' then
  size = redis.call('HSTRLEN', entry, 'v')
  if size <= tonumber(ARGV[5]) then value = redis.call('HGET', entry, 'v') or '' end
end
reply[count + 1] = version
reply[count + 2] = string.format('%d', at and now() - at or 0)
reply[count + 3] = string.format('%d', size)
reply[count + 4] = value
return reply
`)

// putScript keeps versions for as long as an entry, and stores the entry if its
// version still stands.
//
//	KEYS  [version...] [entry]
//	ARGV  the number of versions, the time to keep in ms, the same with a margin,
//	      the entry's version, its value
var putScript = redis.NewScript(now + `
local count, entry = tonumber(ARGV[1]), KEYS[ARGV[1] + 1]
if entry and redis.pcall('HGET', entry, 'g') == ARGV[4] then
  redis.call('HSET', entry, 'v', ARGV[5], 'at', string.format('%d', now()))
  redis.call('PEXPIRE', entry, ARGV[3])
end
for i = 1, count do
  if redis.call('PTTL', KEYS[i]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[i], ARGV[3]) end
end
return {}
`)

// invalidateScript drops versions and publishes that under the next sequence
// number. It starts with a write that frees memory, after which a full server
// lets a script finish.
//
//	KEYS  sequence, the mark of the last purge, version...
//	ARGV  a first sequence, the channel, the message, a mark if this is a purge
var invalidateScript = redis.NewScript(currentSequence + `
redis.call('PEXPIRE', KEYS[1], 3600000)
for i = 3, #KEYS, 1000 do redis.call('DEL', unpack(KEYS, i, math.min(i + 999, #KEYS))) end
if ARGV[4] ~= '' then redis.call('SET', KEYS[2], ARGV[4], 'EX', 2592000) end
sequence(KEYS[1], ARGV[1])
redis.call('PUBLISH', ARGV[2], string.format('%d ', redis.call('INCR', KEYS[1])) .. ARGV[3])
return {}
`)

// dropScript removes an entry, or only its version.
//
//	KEYS  entry
//	ARGV  "remove" or "expire"
var dropScript = redis.NewScript(`
if ARGV[1] == 'remove' or type(redis.pcall('HDEL', KEYS[1], 'g')) == 'table' then redis.call('DEL', KEYS[1]) end
return {}
`)

// beatScript tells a listener how far it should have heard.
//
//	KEYS   sequence, the mark of the last purge
//	ARGV   a first sequence
//	reply  sequence, server, mark
var beatScript = redis.NewScript(serverID + currentSequence + `
redis.call('PEXPIRE', KEYS[1], 3600000)
local mark = redis.pcall('GET', KEYS[2])
return {sequence(KEYS[1], ARGV[1]), server, type(mark) == 'string' and string.sub(mark, 1, 64) or ''}
`)

// unlockScript frees a lock if ARGV[1] still holds it.
var unlockScript = redis.NewScript(`
if redis.pcall('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
return {}
`)
