package redisstore

import "github.com/redis/go-redis/v9"

// Every script answers with an array of strings.

// A master that has been demoted keeps its connections, and lags. go-redis closes
// a connection that answers READONLY. A write of nothing finds that out.
const replica = `
local function refusesWrites(key)
  local write = redis.pcall('SETRANGE', key, 0, '')
  return type(write) == 'table' and string.find(write.err or '', 'READONLY', 1, true)
end
local replica = 'READONLY This server is a replica.'
`

// A replica that is promoted, or a server restarted from a snapshot, may have
// missed invalidations. Either gets a new replication id, so a version starts
// with that id and counts only under it.
const serverID = replica + `
local server, info = '` + noServerID + `', redis.pcall('INFO', 'replication')
if type(info) == 'string' and string.find(info, 'role:master', 1, true) then
  local _, last = string.find(info, 'master_replid:', 1, true)
  if last then server = string.sub(info, last + 1, last + 10) end
elseif type(info) == 'string' and string.find(info, 'role:slave', 1, true) or refusesWrites(KEYS[1]) then
  return redis.error_reply(replica)
end
`

const noServerID = "----------"

const currentSequence = `
local function sequence(key, n, first)
  if type(n) == 'string' and #n <= 16 and string.match(n, '^[1-9]%d*$') then return n end
  redis.call('SET', key, first, 'PX', 3600000)
  return first
end
`

// Where TIME is refused, the client's own time stands in.
const now = `
local function now(instead)
  local t = redis.pcall('TIME')
  return t[2] and string.format('%013d', t[1] * 1000 + math.floor(t[2] / 1000)) or instead
end
`

// A client may send a script again, and a version that has been dropped in
// between must not be made anew. So what has changed since goes into it: the
// time, the sequence if the script has that, and from Redis 7 on a random number.
const unique = `
local function unique(token, sequence)
  local t = redis.pcall('TIME')
  return string.sub(redis.sha1hex(token .. (sequence or '') .. (t[2] and t[1] .. t[2] or math.random())), 1, 16)
end
`

// An entry is its key's version, the time at which its value was stored or else
// dashes, and that value. The scripts know these sizes too.
const (
	serverSize  = 10
	versionSize = serverSize + 16
	headerSize  = versionSize + 13
)

// A marked tag's key holds its own version and then that of its plain tag, as
// it was last seen. It counts only while those two agree. A writer with this
// mark changes both; any other changes the plain one alone.

// fetchScript gets or makes versions, and sees to it that an entry exists and is
// this server's. Passing its value through Lua would be slow, so that is read after it.
//
//	KEYS   [sequence, version..., mark...] [entry]
//	ARGV   the number of keys before the entry, a new token, a first sequence,
//	       the life of a new key in ms, the places of the marks' plain tags,
//	       the number of marks, the client's time in ms
//	reply  [sequence, version...] [the time in ms, or "foreign" if something else was there]
var fetchScript = redis.NewScript(serverID + currentSequence + now + unique + `
local keys, reply = tonumber(ARGV[1]), {}
local count = math.max(keys - ARGV[6], 0)
for i = 1, keys, 1000 do
  for j, version in ipairs(redis.call('MGET', unpack(KEYS, i, math.min(i + 999, keys)))) do reply[i + j - 1] = version end
end
if count > 0 then reply[1] = sequence(KEYS[1], reply[1], ARGV[3]) end
local made
local function fresh()
  made = made or server .. unique(ARGV[2], reply[1])
  return made
end
for i = 2, count do
  if not reply[i] or #reply[i] ~= 26 or string.sub(reply[i], 1, 10) ~= server then
    reply[i] = fresh()
    redis.call('SET', KEYS[i], reply[i], 'PX', ARGV[4])
  end
end
local places = string.gmatch(ARGV[5], '%d+')
for i = count + 1, keys do
  local place, mark = tonumber(places()), reply[i]
  if not mark or string.sub(mark, 27) ~= reply[place] then
    mark = fresh() .. reply[place]
    redis.call('SET', KEYS[i], mark, 'PX', ARGV[4])
  end
  reply[place], reply[i] = string.sub(mark, 1, 26), nil
end
local entry = KEYS[keys + 1]
if entry then
  local header = redis.pcall('GETRANGE', entry, 0, 38)
  local ours = type(header) == 'string' and #header == 39 and string.find(header, '^[%d-]+$', 27)
  if not ours or string.sub(header, 1, 10) ~= server then redis.call('SET', entry, fresh() .. '-------------', 'PX', ARGV[4]) end
  reply[count + 1] = (ours or header == '') and now(ARGV[7]) or 'foreign'
end
return reply
`)

// putScript keeps versions for as long as some entries, and stores each entry
// whose version still stands.
//
//	KEYS  [version...] [entry...]
//	ARGV  the number of versions, the time to keep in ms, the same with a margin,
//	      the client's time in ms, and the version and the value of each entry
var putScript = redis.NewScript(replica + now + `
local count, keep, time = tonumber(ARGV[1]), tonumber(ARGV[2]), now(ARGV[4])
for i = count + 1, #KEYS do
  local version, value = ARGV[2 * (i - count) + 3], ARGV[2 * (i - count) + 4]
  if #version == 26 and redis.pcall('GETRANGE', KEYS[i], 0, 25) == version then
    redis.call('SET', KEYS[i], version .. time .. value, 'PX', ARGV[3])
  elseif refusesWrites(KEYS[i]) then
    return redis.error_reply(replica)
  end
end
for i = 1, count do
  if redis.call('PTTL', KEYS[i]) < keep then redis.call('PEXPIRE', KEYS[i], ARGV[3]) end
end
return {}
`)

// invalidateScript drops versions and publishes that under the next sequence
// number. It starts with a write that frees memory, after which a full server
// lets a script finish.
//
//	KEYS  sequence, the mark of the last purge, version..., the keys of marked tags
//	ARGV  a first sequence, the channel, the message, a mark if this is a purge,
//	      the number of keys before those of marked tags, the places of their
//	      plain tags, a new token
//	reply the number of subscribers
var invalidateScript = redis.NewScript(currentSequence + unique + `
redis.call('PEXPIRE', KEYS[1], 3600000)
sequence(KEYS[1], redis.pcall('GET', KEYS[1]), ARGV[1])
local number = string.format('%d ', redis.call('INCR', KEYS[1]))
local count, kept, dropped = tonumber(ARGV[5]), {}, {}
local places = string.gmatch(ARGV[6], '%d+')
for i = count + 1, #KEYS do
  local place = tonumber(places())
  local plain, mark = unpack(redis.call('MGET', KEYS[place], KEYS[i]))
  if plain and mark and string.sub(mark, 27) == plain then
    plain = string.sub(plain, 1, 10) .. unique(ARGV[7], number)
    redis.call('SET', KEYS[place], plain, 'KEEPTTL')
    redis.call('SET', KEYS[i], string.sub(mark, 1, 26) .. plain, 'KEEPTTL')
    kept[place] = true
  end
end
for i = 3, count do
  if not kept[i] then dropped[#dropped + 1] = KEYS[i] end
end
for i = 1, #dropped, 1000 do redis.call('DEL', unpack(dropped, i, math.min(i + 999, #dropped))) end
if ARGV[4] ~= '' then redis.call('SET', KEYS[2], ARGV[4], 'EX', 2592000) end
return {tostring(redis.call('PUBLISH', ARGV[2], number .. ARGV[3]))}
`)

// dropScript removes an entry, or only replaces its version. It too works on a
// full server.
//
//	KEYS  entry
//	ARGV  a new token, or nothing to remove the entry
var dropScript = redis.NewScript(unique + `
local size = redis.pcall('STRLEN', KEYS[1])
if ARGV[1] and type(size) == 'number' and size > 39 and redis.pcall('SETRANGE', KEYS[1], 10, unique(ARGV[1])) == size then return {} end
redis.call('DEL', KEYS[1])
return {}
`)

// beatScript tells a listener how far it should have heard.
//
//	KEYS   sequence, the mark of the last purge
//	ARGV   a first sequence
//	reply  sequence, server, mark, the time or nothing
var beatScript = redis.NewScript(serverID + currentSequence + now + `
redis.call('PEXPIRE', KEYS[1], 3600000)
local mark = redis.pcall('GET', KEYS[2])
return {sequence(KEYS[1], redis.pcall('GET', KEYS[1]), ARGV[1]), server, type(mark) == 'string' and string.sub(mark, 1, 64) or '', now('')}
`)

// unlockScript frees a lock if ARGV[1] still holds it.
var unlockScript = redis.NewScript(`
if redis.pcall('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
return {}
`)
