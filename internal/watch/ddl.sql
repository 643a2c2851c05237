-- Announces DDL, and watches the tables that join a watched family.
CREATE OR REPLACE FUNCTION cachedpgx.watch_ddl_v1() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $watch$
DECLARE
  member regclass;
  watch_all bool := EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'cachedpgx_watch_all');
BEGIN
  IF (SELECT bool_and(schema_name IS NOT DISTINCT FROM 'pg_temp') FROM pg_event_trigger_ddl_commands()) THEN
    RETURN;
  END IF;
  PERFORM pg_notify('cachedpgx_watch', '{"v":1,"ddl":true}');
  IF current_setting('cachedpgx.installing', true) = 'on' THEN
    RETURN;
  END IF;
  FOR member IN
    SELECT DISTINCT c.oid
    FROM pg_event_trigger_ddl_commands() d, cachedpgx.watch_family_v1(d.objid) id JOIN pg_class c ON c.oid = id
    WHERE d.classid = 'pg_class'::regclass AND NOT d.in_extension AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
      AND (watch_all AND c.oid = d.objid AND d.command_tag IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO')
           OR NOT c.relispartition AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = 'cachedpgx_watch_insert'))
  LOOP
    BEGIN
      PERFORM cachedpgx.watch_table_v1(member);
    EXCEPTION WHEN OTHERS THEN
      RAISE WARNING 'cachedpgx cannot watch %: %', member, SQLERRM;
    END;
  END LOOP;
END $watch$;
