CREATE SCHEMA IF NOT EXISTS cachedpgx;
GRANT USAGE ON SCHEMA cachedpgx TO PUBLIC;

-- Announces a statement's changes: the hashes of up to 64 primary keys, or else
-- the table. The key is looked up each time, so that no migration can break it.
CREATE OR REPLACE FUNCTION cachedpgx.watch_v1() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $watch$
DECLARE
  key_names name[];
  key_text text;
  slots int[];
BEGIN
  IF TG_NARGS > 0 THEN
    SELECT array_agg(a.attname ORDER BY k.position),
           string_agg(format('rtrim(%I::text)', a.attname), ' || '','' || ' ORDER BY k.position)
      INTO key_names, key_text
      FROM pg_constraint c, unnest(c.conkey) WITH ORDINALITY k(num, position), pg_attribute a
      WHERE c.conrelid = TG_RELID AND c.contype = 'p' AND a.attrelid = TG_RELID AND a.attnum = k.num;
    EXECUTE format(
      'SELECT ARRAY(SELECT get_byte(hash, 0) * 256 + get_byte(hash, 1) FROM (%s LIMIT %s) keys(key), sha256(convert_to(key, %L)) hash)',
      format(CASE TG_OP WHEN 'INSERT' THEN 'SELECT %1$s FROM new_rows'
                        WHEN 'DELETE' THEN 'SELECT %1$s FROM old_rows'
                        ELSE 'SELECT %1$s FROM old_rows UNION ALL SELECT %1$s FROM new_rows' END,
             coalesce(key_text, 'text ''''')),
      CASE TG_OP WHEN 'UPDATE' THEN 129 ELSE 65 END,
      CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)
      INTO slots;
    IF cardinality(slots) = 0 THEN
      RETURN NULL;
    ELSIF key_names IS NULL OR cardinality(slots) > (CASE TG_OP WHEN 'UPDATE' THEN 128 ELSE 64 END) THEN
      key_names := NULL;
      slots := NULL;
    END IF;
  END IF;
  PERFORM pg_notify('cachedpgx_watch', json_strip_nulls(json_build_object(
    'v', 1, 'schema', TG_TABLE_SCHEMA, 'table', TG_TABLE_NAME, 'key', key_names, 'slots', slots))::text);
  RETURN NULL;
END $watch$;

-- A table with all that share rows with it: its ancestors and their descendants.
CREATE OR REPLACE FUNCTION cachedpgx.watch_family_v1(member regclass) RETURNS SETOF regclass
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $watch$
  WITH RECURSIVE up(id) AS (
    SELECT member::oid UNION SELECT inhparent FROM pg_inherits JOIN up ON inhrelid = id
  ), down(id) AS (
    SELECT id FROM up UNION SELECT inhrelid FROM pg_inherits JOIN down ON inhparent = id
  ) SELECT id::regclass FROM down
$watch$;

-- Gives a table's family the triggers that it lacks.
CREATE OR REPLACE FUNCTION cachedpgx.watch_table_v1(member regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $watch$
DECLARE
  -- PostgreSQL cannot collect the rows of a foreign table for a trigger.
  with_rows bool := NOT EXISTS (SELECT FROM cachedpgx.watch_family_v1(member) id JOIN pg_class ON oid = id WHERE relkind = 'f');
  t record;
BEGIN
  IF (SELECT relkind NOT IN ('r', 'p') FROM pg_class WHERE oid = member) THEN
    RAISE '% is not a table', member USING ERRCODE = 'wrong_object_type', HINT = 'Watch the tables that it reads.';
  END IF;
  PERFORM set_config('cachedpgx.installing', 'on', true); -- keeps the event trigger from calling back
  FOR t IN
    SELECT id, op, 'cachedpgx_watch_' || op AS name, with_rows AND op <> 'truncate' AS with_rows, transition
    FROM cachedpgx.watch_family_v1(member) id JOIN pg_class c ON c.oid = id,
         (VALUES ('insert', 'NEW TABLE new_rows'), ('update', 'OLD TABLE old_rows NEW TABLE new_rows'),
                 ('delete', 'OLD TABLE old_rows'), ('truncate', '')) ops(op, transition)
    WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
  LOOP
    CONTINUE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = t.id AND tgname = t.name AND (tgnargs > 0) = t.with_rows);
    EXECUTE format('CREATE OR REPLACE TRIGGER %I AFTER %s ON %s %s FOR EACH STATEMENT EXECUTE FUNCTION cachedpgx.watch_v1(%s)',
                   t.name, t.op, t.id, CASE WHEN t.with_rows THEN 'REFERENCING ' || t.transition END,
                   CASE WHEN t.with_rows THEN '''rows''' END);
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', t.id, t.name);
  END LOOP;
  PERFORM set_config('cachedpgx.installing', '', true);
END $watch$;
